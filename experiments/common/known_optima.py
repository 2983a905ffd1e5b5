"""Problems on the unit square whose optimal state is known by construction.

The bottom is controlled and the other sides are held at zero. Choose u with g = sin πx, and an adjoint p
that vanishes on Γ. The source makes u solve A(u) = f, and the target u − A'(u)*p makes p its adjoint.
The extension is Eg = sin πx sinh π(1 − y) / sinh π, so (Eg, Ev)_H1 = μ (g, v)_Γ for all v, and g is
optimal if κ ∂ₙp = λμg on the bottom.
"""

from math import cosh, pi, sinh

import ufl
from ufl import div, dot, dx, grad, inner

import dbc_reduced as dbc

EQUATIONS = ("advection", "advection with supg", "reaction", "own equation")
MU = pi * cosh(pi) / sinh(pi) + (sinh(2 * pi) / (4 * pi) - 1 / 2) / sinh(pi) ** 2
WIND = ufl.as_vector([6, 3])


def optimum(mesh):
    x, y = ufl.SpatialCoordinate(mesh)
    return ufl.sin(pi * x) * (1 - y)


def manufactured(equation, mesh, lam, degree=1):
    u = optimum(mesh)
    p = -lam * MU * ufl.SpatialCoordinate(mesh)[1] * u
    if equation == "own equation":
        source = -div((1 + u**2) * grad(u))
        p = p / (1 + u**2)
        keywords = {"equation": lambda w, v: (1 + w**2) * inner(grad(w), grad(v)) * dx - source * v * dx}
        load = -(1 + u**2) * div(grad(p))
    elif equation == "reaction":
        keywords = {"reaction": lambda w: 10 * w**3, "source": -div(grad(u)) + 10 * u**3}
        load = -div(grad(p)) + 30 * u**2 * p
    else:
        source = -div(grad(u)) + dot(WIND, grad(u))
        keywords = {"advection": WIND, "source": source, "supg": equation == "advection with supg"}
        load = -div(grad(p)) - dot(WIND, grad(p))
    return dbc.Problem(
        mesh, target=u - load, lam=lam, degree=degree, fixed={("left", "right", "top"): 0}, **keywords
    )
