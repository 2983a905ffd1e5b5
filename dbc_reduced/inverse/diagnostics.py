"""Signs that the noise and the error bars are wrong. Both assume a right model and white noise."""

import math

import numpy as np
from scipy.special import chdtri

from ..fem.cells import point_tree
from ..fem.sensors import Readings

CORRELATED = 0.5  # between neighbours; the mean of such residuals varies three times as much as of white ones
SIGNIFICANT = 3.5  # standard deviations of the correlation of white noise
MOST_FITTED = 0.6  # of the readings
TOO_LARGE = 1.5  # a misfit, for the noise that was given
FALSE_ALARMS = 1e-4


def doubts(readings: Readings, noise: float, fitted_parameters: float) -> list[str]:
    """Return a sentence for each such sign. γ may be NaN, if it is not known."""
    weights = readings.sensors.weights
    count = np.count_nonzero(weights)
    residuals = np.sqrt(weights) * readings.differences
    found = []
    correlation, pairs = neighbours_correlation(readings)
    if pairs and correlation > max(CORRELATED, SIGNIFICANT / math.sqrt(pairs)):
        found.append(
            f"the residuals are far from white noise (neighbours have a correlation of {correlation:.2f}), "
            "so the model misses something or λ is too large"
        )
    if fitted_parameters > MOST_FITTED * count:
        found.append(
            f"the fit takes {fitted_parameters:.3g} parameters from {count} readings, "
            "which leaves too few to tell noise from signal"
        )
    squares = residuals @ residuals
    if squares > noise**2 * max(TOO_LARGE**2 * count, chdtri(count, FALSE_ALARMS)):
        found.append(f"the misfit of {math.sqrt(squares / count):.3g} is far above the noise of {noise:.3g}")
    return found


def neighbours_correlation(readings: Readings) -> tuple[float, int]:
    """Return the correlation of neighbouring residuals, and the number of such pairs.

    In time a reading's neighbour is the next one at its place. Otherwise it is the nearest other sensor.
    """
    sensors = readings.sensors
    counted = sensors.weights > 0
    residuals = (np.sqrt(sensors.weights) * readings.differences)[counted]
    points = sensors.points[counted]
    if sensors.times is None:
        nearest = point_tree(points).query(points, 2)[1]
        pairs = np.unique(np.sort(nearest[nearest[:, 1] < len(points)], axis=1), axis=0)
    else:
        order = np.lexsort([sensors.times[counted], *points.T])
        pairs = np.column_stack([order[:-1], order[1:]])
        pairs = pairs[(points[pairs[:, 0]] == points[pairs[:, 1]]).all(axis=1)]
    first, second = residuals[pairs].T
    size = np.linalg.norm(first) * np.linalg.norm(second)
    return (float(first @ second / size) if size > 0 else 0.0), len(pairs)
