"""A system of your own: a clamped beam sags under its weight, and its free end is moved to keep it level."""

from dataclasses import replace

from firedrake import RectangleMesh, div, dx, grad, inner, sym

import dbc_reduced as dbc

SHEAR = 400.0
LAME = 600.0
WEIGHT = 1.0


def residual(u, v):
    """Linear elasticity in plane strain. An edge that is neither controlled nor fixed is free of traction."""
    return (2 * SHEAR * inner(sym(grad(u)), sym(grad(v))) + LAME * div(u) * div(v) + WEIGHT * v[1]) * dx


beam = dbc.Problem(
    RectangleMesh(40, 4, 5, 0.5),
    equation=residual,
    target=(0, 0),  # a vector, and so is the displacement u
    degree=2,
    fixed={"left": 0},
    control_on="right",
    lam=1e-4,
)
clamped = dbc.solve(replace(beam, lower=0, upper=0))
comparison = dbc.compare(beam)
print(comparison)
for name, solution in (("clamped", clamped), ("moved", comparison.reduced)):
    print(f"end {name}: the displacement's L2 norm is {solution.summary()['state_l2']:.4f}")
