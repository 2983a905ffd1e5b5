"""A residual estimate of the H1 error, cell by cell.

With the extension u, the flux σ = λ∇u + κ∇φ solves −div σ = χ(u_d − u − u_f) − λu, where the last term
is absent for the seminorm, and σ·n = 0 on the boundary wherever it is neither fixed nor at a bound.
The estimate adds the residuals of σ/λ and of the Poisson problems for u and u_f.
"""

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..errors import InputError
from ..fem.data import as_expression
from ..fem.nodal import without_gaps
from ..fem.spaces import cell_diameters, facet_indicator, facet_nodes
from ..fem.tape import private_tape
from ..model.objectives.tracking import observation_weight
from ..model.statement import stated
from ..problem import Problem, model_of
from ..solution import Solution

COVERED = {
    "target",
    "lower",
    "upper",
    "source",
    "conductivity",
    "degree",
    "control_on",
    "fixed",
    "observe",
    "quadrature_degree",
}


def require_estimator(problem: Problem) -> None:
    if problem.equation != "poisson":
        raise InputError("equation", "adapt's error estimate covers the equation poisson only")
    if problem.discretisation != "continuous":
        raise InputError("discretisation", "adapt's error estimate covers continuous elements only")
    if model_of(problem).norm.on_boundary:
        raise InputError(
            "control_norm", f"the error estimate covers h1 and seminorm, not {problem.control_norm}"
        )
    for keyword in stated(problem):
        if keyword not in COVERED:
            raise InputError(keyword, "adapt's error estimate covers the Poisson equation with a target only")
    if model_of(problem).equation.boundary.periodicity.joined:
        raise InputError("mesh", "adapt does not refine periodic meshes")


@private_tape()
def squared_indicators(problem: Problem, solution: Solution) -> fd.Function:
    """(η_T / λ)², as a piecewise constant function."""
    model, mesh, p = model_of(problem), problem.mesh, solution.state.ufl_element().degree()
    cells = fd.FunctionSpace(mesh, "DG", 0)
    w, n, h, lam = (
        fd.TestFunction(cells),
        fd.FacetNormal(mesh),
        cell_diameters(mesh),
        fd.Constant(problem.lam),
    )
    dx, ds, dS = (measure(domain=mesh, degree=2 * p + 2) for measure in (fd.dx, fd.ds, fd.dS))

    def residuals(flux: Expr, load: Expr, free_facets: np.ndarray, weight: Expr) -> ufl.Form:
        """Of −div flux = load, with no flux through the free facets."""
        return (
            weight * h**2 * (load + fd.div(flux)) ** 2 * w * dx
            + fd.avg(weight * h * w) * fd.jump(flux, n) ** 2 * dS
            + weight * h * facet_indicator(mesh, free_facets) * fd.dot(flux, n) ** 2 * w * ds
        )

    kappa = cell_kappa = 1
    if problem.conductivity is not None:
        # Sampled inside the cells, so that each side of a jump keeps its own value.
        kappa = fd.Function(fd.FunctionSpace(mesh, "DG", p)).interpolate(as_expression(problem.conductivity))
        cell_kappa = fd.Function(cells).interpolate(as_expression(problem.conductivity))
    u, boundary = solution.control, model.equation.boundary
    insulated = ~boundary.fixed_facets & ~boundary.controlled_facets
    target, weight = without_gaps(as_expression(problem.target))[0], observation_weight(problem)
    load = (1 if weight is None else weight) * (target - solution.state) / lam - int(model.norm.mass) * u
    sigma = fd.grad(u) + kappa * fd.grad(solution.adjoint) / lam
    form = residuals(sigma, load, ~boundary.fixed_facets & ~_active_facets(problem, solution), 1)
    form += residuals(kappa * fd.grad(u), 0, insulated, 1 / cell_kappa**2)
    if problem.source is not None or problem.fixed:
        source = 0 if problem.source is None else as_expression(problem.source)
        form += residuals(kappa * fd.grad(solution.state - u), source, insulated, 1 / cell_kappa**2)
    return fd.assemble(form).riesz_representation("l2")


def _active_facets(problem: Problem, solution: Solution) -> np.ndarray:
    """The controlled facets on which no node is free."""
    boundary = model_of(problem).equation.boundary
    held = fd.Function(boundary.space).assign(solution.active_lower + solution.active_upper)
    held.dat.data[:] += boundary.fixed_nodes
    everywhere = held.dat.data_ro_with_halos[facet_nodes(boundary.space)].all(axis=1)
    return boundary.controlled_facets & everywhere
