"""The corner of an L-curve: where log ‖g‖ against log misfit bends most from steep to flat."""

from collections.abc import Mapping

import numpy as np

RESOLUTION = 1e-3  # nearer points, by the logarithms of both norms, show rounding errors as bends
LEAST_TURN = np.radians(10)


def corner_of(squares: Mapping[float, tuple[float, float]]) -> float | None:
    """The λ of the corner, if there is one. For each λ, `squares` has those of the misfit and of ‖g‖."""
    lams = sorted(lam for lam, pair in squares.items() if min(pair) > 0)
    points = np.log([squares[lam] for lam in lams]).reshape(-1, 2) / 2
    inner, chords = [], []
    for number, point in enumerate(points):
        apart = np.flatnonzero(np.linalg.norm(points - point, axis=1) > RESOLUTION)
        before, after = apart[apart < number], apart[apart > number]
        if len(before) and len(after):
            inner.append(lams[number])
            chords.append(abs(points[[before[-1], after[0]]] - point))
    if not inner:
        return None
    misfit, size = np.transpose(chords)
    arriving, leaving = np.arctan2(misfit, size)  # 0 is steep, and π/2 is flat
    whole_turn = np.maximum.accumulate(leaving[::-1])[::-1] - np.minimum.accumulate(arriving)
    curvature = np.where(
        whole_turn > LEAST_TURN, (leaving - arriving) / np.hypot(misfit, size).mean(axis=0), 0
    )
    return inner[curvature.argmax()] if curvature.max() > 0 else None
