"""Seeded random problems of each kind, on which the two methods must agree.

Their data are Functions and Parameters, so they share kernels. `hard_problems` has harder ones.
"""

from functools import cache

import firedrake as fd
import numpy as np
from helpers import moved, nodal
from scipy import linalg

import dbc_reduced as dbc
from dbc_reduced.fem.workarounds import Parameter


@cache
def square(n, size=1.0):
    return moved(fd.UnitSquareMesh(n, n, diagonal="crossed"), lambda x, y: (size * x, size * y))


@cache
def eigenvalues(n):
    """Of the discrete Dirichlet Laplacian."""
    space = fd.FunctionSpace(square(n), "CG", 1)
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    inner = np.setdiff1d(np.arange(space.dim()), fd.DirichletBC(space, 0, "on_boundary").nodes)
    forms = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, u * v * fd.dx
    return linalg.eigvalsh(*(fd.assemble(form).M.values[np.ix_(inner, inner)] for form in forms))


class Dice:
    def __init__(self, seed, sizes=(6, 9, 14), unit=False):
        self.random = np.random.default_rng(seed)
        self.n = self.pick(*sizes)
        self.size = self.pick(1e-6, 1e-3, 30.0, 1e4) if unit else 1.0
        self.mesh = square(self.n, self.size)

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def power(self, least, most):
        return 10 ** self.random.uniform(least, most)

    def field(self, scale=1.0, offset=0.0):
        a = self.random.normal(size=(3, 3))
        phase = self.random.uniform(0, 6, 3)

        def formula(x, y):
            x = x / self.size
            y = y / self.size
            return (
                offset
                + scale
                * sum(c * np.sin(3 * (p * x + q * y) + t) for (c, p, q), t in zip(a, phase, strict=True))
                / 2
            )

        return nodal(self.mesh, formula)

    def vector(self, scale=1.0):
        function = fd.Function(fd.VectorFunctionSpace(self.mesh, "CG", 1))
        function.dat.data[:] = np.column_stack([self.field(scale).dat.data_ro for _ in range(2)])
        return function

    def bounds(self):
        lower = -self.random.uniform(0, 0.5)
        upper = self.random.uniform(0, 0.5)
        return self.pick({}, {"lower": lower}, {"lower": lower, "upper": upper})

    def scalar(self, least_lam=-8):
        weight = self.field()
        weight.dat.data[:] = weight.dat.data_ro > np.median(weight.dat.data_ro)
        parts = self.pick({}, {}, {"control_on": "left,top"}, {"control_on": "bottom", "fixed": {"top": 0.2}})
        return {
            "target": self.field(),
            "lam": self.power(least_lam, 1),
            "control_norm": self.pick("h1", "h1", "seminorm", "l2"),
            "source": self.field(self.pick(0, 5) / self.size**2),
            **self.pick({}, {}, {"observe": weight}),
            **parts,
            **self.bounds(),
        }


def advection(seed):
    dice = Dice(seed)
    velocity = dice.pick(dice.vector(dice.power(0, 2.5)), dice.vector(0))
    velocity.dat.data[:] += dice.random.normal(size=2) * dice.power(0, 2)
    return dbc.Problem(dice.mesh, advection=velocity, supg=dice.pick(False, True), **dice.scalar())


def resonance(seed):
    dice = Dice(seed)
    rate = Parameter(
        -eigenvalues(dice.n)[dice.pick(0, 1, 3, 6)] * (1 + dice.pick(-1, 1) * dice.power(-5, -1))
    )
    return dbc.Problem(dice.mesh, reaction=lambda u: rate * u, **dice.scalar())


def cubic(seed):
    dice = Dice(seed)
    rate = Parameter(dice.power(0, 2))
    return dbc.Problem(dice.mesh, reaction=lambda u: rate * u**3, **dice.scalar())


def rescaled(seed):
    dice = Dice(seed, unit=True)
    keywords = dice.scalar()
    if dice.pick(True, False):  # the same problem as at size 1, or nearly
        keywords["lam"] *= dice.size ** (1 if keywords["control_norm"] == "l2" else 2)
    return dbc.Problem(dice.mesh, **keywords)


def limited(seed):
    """The limits lie between the free optimum and a feasible state, so they bind and can be met."""
    dice = Dice(seed)
    rate = Parameter(dice.power(0, 1))
    keywords = dice.scalar(-6) | dice.pick(
        {}, {}, {"reaction": lambda u: rate * u**3}, {"advection": dice.vector(5)}
    )
    keywords["source"] = dice.field(10, dice.pick(0, 10, -10))
    free, feasible = (
        dbc.solve(dbc.Problem(dice.mesh, **keywords | held), method="mixed").state.dat.data_ro
        for held in ({}, {"lower": 0, "upper": 0})
    )
    limits = {
        "state_upper": max(
            feasible.max() + 0.01, dice.random.uniform(feasible.max(), max(free.max(), feasible.max()))
        ),
        "state_lower": min(
            feasible.min() - 0.01, dice.random.uniform(min(free.min(), feasible.min()), feasible.min())
        ),
    }
    return dbc.Problem(dice.mesh, **keywords, **dice.pick(limits, *({k: v} for k, v in limits.items())))


def sensors(seed):
    dice = Dice(seed)
    count = dice.pick(1, 5, 30, 300)
    rows = np.column_stack(
        [
            dice.random.random((count, 2)),
            dice.random.normal(size=count),
            dice.power(-1, 1) * dice.random.random(count),
        ]
    )
    keywords = {name: value for name, value in dice.scalar(-6).items() if name not in ("target", "observe")}
    return dbc.Problem(dice.mesh, measurements=rows, **keywords)


def flow(seed, equation="stokes", unit=False):
    dice = Dice(seed, (3, 5), unit)
    inflow = fd.Function(fd.VectorFunctionSpace(dice.mesh, "CG", 2))
    inflow.dat.data[:, 0] = nodal(
        dice.mesh, lambda x, y: 4 * y / dice.size * (1 - y / dice.size), 2
    ).dat.data_ro
    channel = {"control_on": "bottom", "fixed": {"left": inflow, "top": 0}}
    aim = dice.pick(
        {"target": dice.vector()},
        {"target": dice.vector()},
        {"objective": "dissipation"},
        {"objective": "vorticity"},
    )
    parts = dice.pick({}, channel, {"fixed": {"left": 0}}) if "target" in aim else channel
    direction = dice.pick({}, {}, {"direction": (0.3, 1.0)})
    lam = dice.power(-6 if equation == "stokes" else -3, 1) * dice.size ** (2 * ("target" in aim))
    norm = dice.pick("h1", "seminorm", "l2") if not unit else "seminorm"
    return dbc.Problem(
        dice.mesh,
        equation=equation,
        viscosity=dice.power(-1.3, 0),
        lam=lam,
        control_norm=norm,
        **aim,
        **parts,
        **direction,
        **dice.bounds(),
    )


KINDS = {
    "advection": advection,
    "resonance": resonance,
    "cubic": cubic,
    "rescaled": rescaled,
    "limited": limited,
    "sensors": sensors,
    "stokes": flow,
    "rescaled stokes": lambda seed: flow(seed, unit=True),
    "navier-stokes": lambda seed: flow(seed, "navier-stokes"),
}
