"""A residual estimate of the H1 error, cell by cell.

With the extension u, the flux σ = λ∇u + κ∇φ solves −div σ = χ(u_d − u − u_f) − λu, where the last term
is absent for the seminorm, and σ·n = 0 on the boundary wherever it is neither fixed nor at a bound.
The estimate adds the residuals of σ/λ and of the Poisson problems for u and u_f.
"""

from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np

from ..domain.data import at_nodes
from ..domain.topology import facet_indicator, facet_nodes
from ..errors import InputError
from ..isolation import private_tape
from ..problem import Problem
from ..solution import Solution


def require_estimator(problem: Problem) -> None:
    if problem._discrete.norm.on_boundary:
        raise InputError(
            "control_norm", f"the error estimate covers h1 and seminorm, not {problem.control_norm}"
        )
    if problem.objective is not None:
        raise InputError("objective", "the error estimate covers the tracking term only")


@private_tape()
def squared_indicators(problem: Problem, solution: Solution) -> Any:
    """(η_T / λ)², as a piecewise constant function."""
    discrete, mesh, p = problem._discrete, problem.mesh, problem.degree
    cells = fd.FunctionSpace(mesh, "DG", 0)
    w, n, h, lam = fd.TestFunction(cells), fd.FacetNormal(mesh), _diameters(cells), fd.Constant(problem.lam)
    dx, ds, dS = (measure(domain=mesh, degree=2 * p + 2) for measure in (fd.dx, fd.ds, fd.dS))

    def residuals(flux: Any, load: Any, free_facets: np.ndarray, weight: Any) -> Any:
        """Of −div flux = load, with no flux through the free facets."""
        return (
            weight * h**2 * (load + fd.div(flux)) ** 2 * w * dx
            + fd.avg(weight * h * w) * fd.jump(flux, n) ** 2 * dS
            + weight * h * facet_indicator(mesh, free_facets) * fd.dot(flux, n) ** 2 * w * ds
        )

    kappa = cell_kappa = 1
    if problem.conductivity is not None:
        # Sampled inside the cells, so that each side of a jump keeps its own value.
        kappa = at_nodes("conductivity", problem.conductivity, fd.FunctionSpace(mesh, "DG", p))
        cell_kappa = at_nodes("conductivity", problem.conductivity, cells)
    u, boundary = solution.control, discrete.boundary
    insulated = ~boundary.fixed_facets & ~boundary.controlled_facets
    load = discrete.weight * (discrete.target - solution.state) / lam - int(discrete.norm.mass) * u
    sigma = fd.grad(u) + kappa * fd.grad(solution.adjoint) / lam
    form = residuals(sigma, load, ~boundary.fixed_facets & ~_active_facets(problem, solution), 1)
    form += residuals(kappa * fd.grad(u), 0, insulated, 1 / cell_kappa**2)
    if problem.source is not None or problem.fixed:
        source = 0 if problem.source is None else discrete.source
        form += residuals(kappa * fd.grad(solution.state - u), source, insulated, 1 / cell_kappa**2)
    return fd.assemble(form).riesz_representation("l2")


def _active_facets(problem: Problem, solution: Solution) -> np.ndarray:
    """The controlled facets on which no node is free."""
    discrete = problem._discrete
    held = fd.Function(discrete.space).assign(solution.active_lower + solution.active_upper)
    held.dat.data[:] += discrete.boundary.fixed_nodes
    everywhere = held.dat.data_ro_with_halos[facet_nodes(discrete.space)].all(axis=1)
    return discrete.boundary.controlled_facets & everywhere


def _diameters(cells: Any) -> Any:
    """UFL's CellDiameter does not take curved cells."""
    coordinates = cells.mesh().coordinates
    points = coordinates.dat.data_ro_with_halos[coordinates.cell_node_map().values]
    pairs = combinations(range(points.shape[1]), 2)
    result = fd.Function(cells)
    lengths = [np.linalg.norm(points[:, i] - points[:, j], axis=1) for i, j in pairs]
    result.dat.data[cells.cell_node_map().values.ravel()] = np.max(lengths, axis=0)
    return result
