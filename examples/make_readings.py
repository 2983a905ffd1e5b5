"""Writes readings.csv. Its data are synthetic: a known temperature at random points, plus noise."""

from pathlib import Path

import numpy as np

COUNT = 60
NOISE = 0.2  # the standard deviation, in kelvin


def temperature(x, y):
    """Harmonic, so the data owe nothing to a mesh. A heat source lies beyond the right edge."""
    return 40 - 15 * np.log(np.hypot(x - 1.3, y - 0.7)) + 10 * x * y


def readings():
    generator = np.random.default_rng(1)
    x, y = generator.uniform(0.05, 0.95, (2, COUNT)).round(3)
    return np.column_stack([x, y, temperature(x, y) + generator.normal(0, NOISE, COUNT)]).round(3)


if __name__ == "__main__":
    header = "# Synthetic data from make_readings.py\nx,y,value"
    np.savetxt(Path(__file__).with_name("readings.csv"), readings(), "%.3f", ",", header=header, comments="")
