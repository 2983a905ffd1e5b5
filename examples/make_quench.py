"""Writes quench.csv: made-up readings of three thermocouples in a steel wall that is quenched on one face.

The temperatures come from the wall's eigenfunctions, and not from the solver that is to recover them.
The last column is the true temperature of the face, which no real experiment has.
"""

from pathlib import Path

import numpy as np
from scipy.signal import lfilter

THICKNESS = 0.03  # m; the back is insulated
DIFFUSIVITY = 25 / 4e6  # m²/s
DEPTHS = np.array([0.003, 0.008, 0.015])
NOISE = 0.5  # K
STEP = 1e-3  # s

t = np.arange(0, 60 + STEP / 2, STEP)
# A film of vapour cools the face slowly. After 20 s it collapses.
face = 850 - 150 * (1 - np.exp(-((t / 8) ** 2))) - 550 / (1 + np.exp(-(t - 24) / 2.5))
rates = np.diff(face, prepend=face[0]) / STEP
inside = np.tile(face, (len(DEPTHS), 1))
for k in np.pi * (np.arange(400) + 0.5) / THICKNESS:
    decay = np.exp(-DIFFUSIVITY * k**2 * STEP)
    lag = lfilter([(1 - decay) / (DIFFUSIVITY * k**2)], [1, -decay], rates)
    inside -= 2 / (k * THICKNESS) * np.outer(np.sin(k * DEPTHS), lag)

logged = slice(None, None, 500)
readings = inside[:, logged] + NOISE * np.random.default_rng(0).normal(size=inside[:, logged].shape)
np.savetxt(
    Path(__file__).with_name("quench.csv"),
    np.column_stack([t[logged], *readings, face[logged]]),
    fmt=["%.1f"] + 4 * ["%.2f"],
    delimiter=",",
    header="time (s),TC1 (C),TC2 (C),TC3 (C),true face (C)",
    comments="",
)
