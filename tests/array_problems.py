"""Least squares problems on arrays, which stand in for a PDE in the tests of the optimiser."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from dbc_reduced.optimize.interface import (
    Box,
    ConstraintValues,
    ErrorNorm,
    Point,
    RoundingSample,
    StateChange,
    Structure,
)


@dataclass(frozen=True)
class Row:
    number: int
    equality: bool = False


class Diagonal:
    """As the preconditioner and as the lower model."""

    def __init__(self, diagonal):
        self.diagonal = diagonal
        self.nullspace = np.eye(len(diagonal))[diagonal == 0]

    def apply(self, step):
        return self.diagonal * step

    def approximate_inverse(self, gradient):
        return gradient / np.where(self.diagonal > 0, self.diagonal, np.inf)

    solve = approximate_inverse

    def matrix(self, needed):
        return np.diag(self.diagonal)

    def state_norms(self, step):
        return np.linalg.norm(step), 0.0

    def sensitivity(self, norm):
        return np.inf


class LeastSquares:
    """J = ½‖Ax − b‖² + ½ Σ weights x², with the state Gx and the constraints Cx ≤ d.

    `stiffness` multiplies the preconditioner, and `noise` is added to each gradient.
    """

    def __init__(self, seed, n=12, m=5, lam=1e-3, constraints=0, stiffness=1.0, noise=0.0, free=0):
        self.random = random = np.random.default_rng(seed)
        self.A, self.b = random.normal(size=(m, n)), 3 * random.normal(size=m)
        self.weights = lam * random.uniform(1, 10, n)
        self.model = Diagonal(stiffness * self.weights)
        self.weights[:free] = 0
        self.G = np.eye(n) + 1e3 * np.outer(*random.normal(size=(2, n))) / n  # one mode is amplified
        self.C, self.d = random.normal(size=(constraints, n)), random.uniform(0.01, 0.3, constraints)
        self.box = Box(-random.uniform(0, 1, n), random.uniform(0, 1, n))
        self.structure = Structure(quadratic=True, convex=True, linear=True)
        self.noise = noise
        self.actions = 0

    def optimum(self):
        """As a least distance problem (Lawson and Hanson), then again on the active set that this shows."""
        n = len(self.weights)
        root = np.vstack([self.A, np.diag(np.sqrt(self.weights))])
        wanted = np.r_[self.b, np.zeros(n)]
        rows = np.vstack([self.C, np.eye(n), -np.eye(n)])
        levels = np.r_[self.d, self.box.upper, -self.box.lower]
        free = np.linalg.lstsq(root, wanted)[0]
        whitened = rows @ np.linalg.inv(np.linalg.qr(root, "r"))
        active = (
            optimize.nnls(np.vstack([whitened.T, rows @ free - levels]), np.eye(n + 1)[n], maxiter=999)[0] > 0
        )
        count = active.sum()
        system = np.block([[root.T @ root, rows[active].T], [rows[active], np.zeros((count, count))]])
        solution = np.linalg.solve(system, np.r_[root.T @ wanted, levels[active]])
        assert (solution[n:] >= -1e-12).all() and (rows @ solution[:n] <= levels + 1e-12).all()
        return self.box.move(solution[:n], np.zeros(n))

    def error(self, x):
        return np.linalg.norm(self.G @ (x - self.optimum())) / np.linalg.norm(self.G @ x)

    def evaluate(self, x, exact):
        misfit = self.A @ x - self.b
        gradient = misfit @ self.A + self.weights * x + self.noise * self.random.normal(size=len(x))
        return Point(x, (misfit @ misfit + self.weights @ x**2) / 2, gradient)

    def accept(self, x):
        pass

    def hessian_action(self, x, multipliers, direction):
        self.actions += 1
        return (self.A @ direction) @ self.A + self.weights * direction

    def error_norm(self, x):
        return ErrorNorm(np.linalg.norm(self.G @ x) or 1e-30, 1.0)

    def state_change(self, x, step, norm, known):
        return StateChange(norm(np.linalg.norm(self.G @ step), 0), self.violated(x + step, known, 4))

    def sensitivity_action(self, x, direction, norm):
        return (self.G @ direction) @ self.G / norm.values**2

    def rounding_sample(self, x, norm, constraints):
        first, second = (self.evaluate(x * scale, True).gradient for scale in (1, 1 + 4e-16))
        return RoundingSample(second - first, np.zeros(len(constraints)), 0.0)

    def violated(self, x, known, most):
        rows = [Row(int(i)) for i in np.flatnonzero(self.C @ x - self.d > 1e-12)]
        return [row for row in rows if row not in known][:most]

    def constraint_values(self, x, constraints):
        return ConstraintValues(
            (self.C @ x - self.d)[[row.number for row in constraints]], np.ones(len(constraints))
        )

    def constraint_gradients(self, x, constraints):
        return self.C[[row.number for row in constraints]]

    def sensor_rows(self, x, start, stop):
        return self.A[start:stop]

    def preconditioner(self, x, with_sensors):
        return self.model

    def prefer_exact_hessian(self):
        return False

    def lower_model(self):
        return Diagonal(self.weights)
