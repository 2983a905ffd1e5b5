"""The count of PDE solves is bounded, and does not grow with the mesh."""

import firedrake as fd
import pytest
from helpers import mesh_named, nodal, saddle

import dbc_reduced as dbc


def flux_like(d):
    normal = fd.FacetNormal(d.function_space().mesh())
    return lambda u: fd.dot(fd.grad(u - d), normal) ** 2 / 2 * fd.ds


CASES = {
    "advection": (100, lambda d: {"target": d, "advection": (10, 5)}),
    "reaction": (100, lambda d: {"target": d, "reaction": lambda u: 100 * u}),
    "cubic": (200, lambda d: {"target": d, "reaction": lambda u: 10 * u**3}),
    "gradients": (100, lambda d: {"objective": lambda u: fd.grad(u - d) ** 2 / 2 * fd.dx}),
    "boundary": (100, lambda d: {"objective": lambda u: (u - d) ** 2 / 2 * fd.ds}),
    "flux": (130, lambda d: {"objective": flux_like(d)}),
    "stokes": (100, lambda d: {"equation": "stokes", "target": (d, d)}),
}


@pytest.mark.parametrize("name", CASES)
def test_counts(name):
    most, keywords = CASES[name]
    for size in (16, 32) if name == "stokes" else (32, 64):
        mesh = mesh_named(f"square:{size}")
        for lam, lower in ((1, None), (1e-6, None), (1e-6, 0)):
            solution = dbc.solve(dbc.Problem(mesh, lam=lam, lower=lower, **keywords(nodal(mesh, saddle))))
            assert solution.pde_solves <= most, (size, lam, lower)
