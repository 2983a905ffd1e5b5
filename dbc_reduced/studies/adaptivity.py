"""Adaptive refinement: solve, estimate, mark, refine."""

import math
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..errors import InputError
from ..fem.algebra import flat, function_of
from ..fem.boundary import Boundary
from ..fem.checks import whole_number
from ..fem.data import as_expression
from ..fem.nodal import without_gaps
from ..fem.parallel import global_max
from ..fem.spaces import cell_diameters, facet_indicator, facet_nodes
from ..fem.tape import private_tape
from ..methods import solve
from ..mixed.forward import ForwardSolver
from ..model.equations.choice import stated
from ..model.equations.residual import Residual
from ..model.equations.walls import walls_of
from ..model.model import Model
from ..model.objectives.tracking import observation_weight
from ..problem import Problem, model_of, require_problem
from ..solution import Solution, without_factorisations
from .refinement import Refinement, require_refinable
from .steps import Steps, already_warned

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BISECTIONS = 60  # they find a threshold to the last digit of the largest indicator
EQUAL_INDICATORS = 1e-5  # cells that are equal by symmetry differ by less, from the solver's tolerance

# The keywords of `Problem` that the error estimate covers.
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
    "reference",
    "flux",
}
# Each of these changes the optimality system whose residuals it measures.
NOT_COVERED = {
    "actuators": "adapt's error estimate is for a control with a value at each node",
    "convection": "adapt's error estimate does not cover convective walls",
    "state_lower": "adapt's error estimate does not cover bounds on the state",
    "state_upper": "adapt's error estimate does not cover bounds on the state",
}


class Adaptation(Steps):
    """The result of `adapt`: a sequence with one `Solution` for each mesh. It prints as a table."""

    _columns = ("dofs", "estimate")

    def plot(self) -> "Figure | None":
        """Return the last mesh and the estimates as a Matplotlib figure. Under MPI, rank 0 gets it."""
        from ..plot.studies import adaptation

        return adaptation(self.steps)


def adapt(
    problem: Problem, *, max_dofs: int = 10_000, uniform: bool = False, theta: float = 0.5, **options: Any
) -> Adaptation:
    """Solve on finer and finer meshes, refining where a residual estimate of the error is largest.

    Each solve starts from the last control. A solve that does not converge ends the loop.

    Args:
        problem: A `dbc.Problem` on the first mesh, of triangles or tetrahedra. The estimate covers
            Poisson's equation with a target, and the control norms "h1" and "seminorm". It does not cover
            actuators, convection or bounds on the state.
        max_dofs: Stop before a mesh whose state has more unknowns than this.
        uniform: Refine all cells in each step.
        theta: Otherwise refine the fewest cells that hold this fraction of the squared estimate.
        **options: Those of `solve`, for every solve. `initial` starts the first.

    Returns:
        A sequence with one `Solution` for each mesh, which prints as a table. Each has its `estimate` of the
        state's error in H1. The sequence also has `converged`, `summary()` and `plot()`.
    """
    require_problem(problem)
    _require_estimator(problem)
    require_refinable(problem)
    max_dofs = whole_number("max_dofs", max_dofs, 1)
    if isinstance(theta, bool) or not isinstance(theta, Real) or not 0 < float(theta) <= 1:
        raise InputError("theta", f"must be above 0 and at most 1, got {theta!r}")

    solutions = []
    while True:
        solution = without_factorisations(solve(problem, **options))
        indicators = squared_indicators(problem, solution)
        total = problem.mesh.comm.allreduce(float(indicators.dat.data_ro.sum()))
        solutions.append(replace(solution, estimate=math.sqrt(total)))
        has_cells_to_refine = uniform or total > 0
        has_room = solution.state.function_space().dim() < max_dofs
        if not (solution.converged and has_cells_to_refine and has_room):
            return Adaptation(solutions)

        with private_tape():
            marks = indicators.assign(1) if uniform else _doerfler_marks(indicators, theta * total)
            refinement = Refinement(marks)
            if fd.FunctionSpace(refinement.mesh, "CG", problem.degree).dim() > max_dofs:
                return Adaptation(solutions)
            with already_warned():
                problem = refinement.problem(problem)
            options["initial"] = refinement.function(solution.control)


def _doerfler_marks(indicators: fd.Function, bulk: float) -> fd.Function:
    """Mark the largest indicators until they sum to `bulk` (Dörfler, SIAM J. Numer. Anal. 33, 1996).

    Bisection finds the threshold without a sort across ranks.
    """
    comm = indicators.function_space().mesh().comm
    values = indicators.dat.data_ro
    low = 0.0
    high = 2 * global_max(comm, values)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        if comm.allreduce(values[values >= middle].sum()) >= bulk:
            low = middle
        else:
            high = middle
    marks = fd.Function(indicators.function_space())
    marks.dat.data[:] = np.where(values >= low * (1 - EQUAL_INDICATORS), 1, 0)
    return marks


# The error estimate


def _require_estimator(problem: Problem) -> None:
    """Raise an `InputError` that names what the error estimate does not cover."""
    if problem.time is not None:
        raise InputError(
            "time", "adapt's error estimate covers steady problems only; solve on a finer mesh instead"
        )
    if problem.equation != "poisson":
        raise InputError("equation", "adapt's error estimate covers the equation poisson only")
    if problem.discretisation != "continuous":
        raise InputError("discretisation", "adapt's error estimate covers continuous elements only")
    if model_of(problem).norm.on_boundary:
        raise InputError(
            "control_norm", f"the error estimate covers h1 and seminorm, not {problem.control_norm}"
        )
    for keyword in stated(problem):
        if keyword in NOT_COVERED:
            raise InputError(keyword, f"{NOT_COVERED[keyword]}; solve on a finer mesh instead")
        if keyword not in COVERED:
            raise InputError(keyword, "adapt's error estimate covers the Poisson equation with a target only")
    if model_of(problem).equation.boundary.periodicity.joined:
        raise InputError("mesh", "adapt does not refine periodic meshes")


@private_tape()
def squared_indicators(problem: Problem, solution: Solution) -> fd.Function:
    """Return the squared error indicators (η_T / λ)², as a piecewise constant Function.

    With e = E(g − reference) and the adjoint φ, the flux σ = ∇e + κ∇φ/λ solves

        −div σ = χ(u_d − u)/λ − e,

    where the last term is absent for the seminorm. Its normal component vanishes on the boundary, wherever
    that is neither fixed nor at a bound. The indicators add the standard residuals of this equation, and of
    the Poisson problems for e and for u − e, which has the source and all given boundary data.
    """
    model = model_of(problem)
    assert isinstance(model, Model)
    boundary = model.equation.boundary
    mesh = problem.mesh
    degree = solution.state.ufl_element().degree()
    cells = fd.FunctionSpace(mesh, "DG", 0)
    cell = fd.TestFunction(cells)
    n = fd.FacetNormal(mesh)
    h = cell_diameters(mesh)
    dx, ds, dS = (measure(domain=mesh, degree=2 * degree + 2) for measure in (fd.dx, fd.ds, fd.dS))

    def residuals(
        flux: Expr, source: Expr, neumann_facets: np.ndarray, weight: Expr, q: Expr = 0
    ) -> ufl.Form:
        """Those of −div flux = source, with flux·n = q on the masked facets."""
        inside = weight * h**2 * (source + fd.div(flux)) ** 2 * cell * dx
        jumps = fd.avg(weight * h * cell) * fd.jump(flux, n) ** 2 * dS
        outflow = weight * h * facet_indicator(mesh, neumann_facets) * (fd.dot(flux, n) - q) ** 2 * cell * ds
        return inside + jumps + outflow

    kappa = 1
    mean_kappa = 1
    if problem.conductivity is not None:
        # Sampled inside the cells, so that each side of a jump keeps its own value.
        conductivity = as_expression(problem.conductivity)
        kappa = fd.Function(fd.FunctionSpace(mesh, "DG", degree)).interpolate(conductivity)
        mean_kappa = fd.Function(cells).interpolate(conductivity)

    u = solution.state
    e = solution.control
    if model.reference is not None:
        extender = ForwardSolver(Residual(model.equation.extension(), model.matrices))
        e = function_of(boundary.space, flat(e) - extender.solve(model.reference))
    lam = fd.Constant(problem.lam)
    target, _ = without_gaps(as_expression(problem.target))
    chi = observation_weight(problem)
    misfit = target - u if chi is None else chi * (target - u)
    sigma = fd.grad(e) + kappa * fd.grad(solution.adjoint) / lam
    sigma_source = misfit / lam - e if model.norm.mass else misfit / lam
    form = residuals(sigma, sigma_source, ~boundary.fixed_facets & ~_active_facets(boundary, solution), 1)

    natural = ~boundary.fixed_facets & ~boundary.controlled_facets
    form += residuals(kappa * fd.grad(e), 0, natural, 1 / mean_kappa**2)
    if problem.source is not None or problem.fixed or problem.flux or model.reference is not None:
        f = 0 if problem.source is None else as_expression(problem.source)
        with already_warned():
            q = sum(wall.q for wall in walls_of(problem, model.equation.rules) if wall.q is not None)
        form += residuals(kappa * fd.grad(u - e), f, natural, 1 / mean_kappa**2, q)
    return fd.assemble(form).riesz_representation("l2")


def _active_facets(boundary: Boundary, solution: Solution) -> np.ndarray:
    """Return a mask of the controlled facets on which every node is fixed or at a bound."""
    given = fd.Function(boundary.space).assign(solution.active_lower + solution.active_upper)
    given.dat.data[boundary.fixed_nodes] = 1
    everywhere = given.dat.data_ro_with_halos[facet_nodes(boundary.space)].all(axis=1)
    return boundary.controlled_facets & everywhere
