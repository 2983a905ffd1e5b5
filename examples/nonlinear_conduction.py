"""An equation of your own: a heated block whose conductivity grows with the temperature."""

from firedrake import SpatialCoordinate, dx, grad, inner

import dbc_reduced as dbc

mesh = dbc.read_mesh("square:32")
x, y = SpatialCoordinate(mesh)


def residual(u, v):
    """−div((1 + u²)∇u) = 4"""
    return ((1 + u**2) * inner(grad(u), grad(v)) - 4 * v) * dx


problem = dbc.Problem(mesh, equation=residual, target=2 * x * y, lam=1e-3, lower=0, upper=1.5)
comparison = dbc.compare(problem)
print(comparison)
