"""Errors and observed orders on a sequence of meshes."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..fem.algebra import flat, function_of
from ..fem.data import Datum, frozen_datum, with_shape
from ..fem.nodal import finite_at_nodes, reject_nodes
from ..fem.spaces import h1_parts
from ..fem.tape import private_tape
from ..fem.transfer import values_at_nodes
from ..history import INTERRUPTED
from ..io.report import table
from ..methods import solve
from ..problem import Problem, require_problem
from ..solution import Solution, without_factorisations

NORMS = {"h1": "H1(Ω)", "l2": "L2(Ω)", "h_half_boundary": "H1/2(Γ)", "l2_boundary": "L2(Γ)"}


@dataclass(frozen=True, eq=False, repr=False)
class ConvergenceStudy:
    """`cells`, `h` and each list in `errors` have one entry per measured mesh; h = (|Ω| / cells)^(1/d)."""

    solutions: tuple[Solution, ...]
    cells: list[int]
    h: list[float]
    errors: dict[str, list[float]]

    @property
    def converged(self) -> bool:
        return all(solution.converged for solution in self.solutions)

    @property
    def orders(self) -> dict[str, list[float]]:
        """The observed order in h from each mesh to the next."""
        with np.errstate(divide="ignore", invalid="ignore"):
            steps = np.diff(np.log(self.h))
            return {name: (np.diff(np.log(errors)) / steps).tolist() for name, errors in self.errors.items()}

    def plot(self) -> Any:
        """The errors against h, as a Matplotlib figure."""
        from ..plot.studies import error_curves

        return error_curves(self.h, {NORMS[name]: errors for name, errors in self.errors.items()})

    def __repr__(self) -> str:
        headers, columns = ["cells"], [list(map(str, self.cells))]
        for name, orders in self.orders.items():
            headers += [NORMS[name], "order"]
            columns += [[f"{error:.3e}" for error in self.errors[name]], ["", *(f"{o:.2f}" for o in orders)]]
        return table(zip(*columns, strict=True), headers) + "\nNot every solve converged." * (
            not self.converged
        )


def convergence_study(
    problems: Iterable[Problem], *, exact: Callable[[fd.MeshGeometry], Datum] | None = None, **options: Any
) -> ConvergenceStudy:
    """The state's error for one problem posed on finer and finer meshes, with the options of `solve`.

    `exact` maps a mesh to the exact state on it. Without it the last problem is the reference, and
    the other meshes should be nested in its mesh.
    """
    listed = list(problems) if isinstance(problems, Iterable) else []
    if len(listed) < 2:
        raise InputError("problems", "expected two or more problems, from the coarsest mesh to the finest")
    for problem in listed:
        require_problem(problem)
        if problem.discretisation != "continuous":
            raise InputError(
                "discretisation", f"a study measures in H1, where {problem.discretisation} has no state"
            )
    cells = [problem.mesh.comm.allreduce(int(problem.mesh.cell_set.size)) for problem in listed]
    if any(np.diff(cells) <= 0):
        raise InputError(
            "problems", f"each mesh must be finer than the one before, but they have {cells} cells"
        )
    if exact is not None and (not callable(exact) or hasattr(exact, "ufl_shape")):
        raise InputError("exact", "expected a function that takes a mesh and returns the exact state on it")

    solutions = []
    for problem in listed:
        solutions.append(without_factorisations(solve(problem, **options)))
        if solutions[-1].message == INTERRUPTED:
            raise KeyboardInterrupt
    with private_tape():
        if exact is None:
            rows = [_norms(_error_to(solutions[-1].state, solution.state)) for solution in solutions[:-1]]
        else:
            rows = [_norms(_exact_error(exact, solution.state)) for solution in solutions]
        cells = cells[: len(rows)]
        h = [
            float(fd.assemble(1 * fd.dx(problem.mesh)) / count) ** (1 / problem.mesh.geometric_dimension)
            for problem, count in zip(listed, cells, strict=False)
        ]
    return ConvergenceStudy(tuple(solutions), cells, h, {name: [row[name] for row in rows] for name in NORMS})


def _error_to(reference: fd.Function, state: fd.Function) -> fd.Function:
    space = reference.function_space()
    values = values_at_nodes(state, space, np.ones(space.dof_dset.size, dtype=bool))
    cause = "a coarser mesh does not cover the finest"
    reject_nodes("problems", space, np.isnan(values), cause, "; pass exact=, or use nested meshes")
    error = fd.Function(space)
    error.dat.data[:] = values - reference.dat.data_ro
    return error


def _exact_error(exact: Callable[[fd.MeshGeometry], Datum], state: fd.Function) -> fd.Function:
    """One degree higher, the error of interpolating the exact state is of higher order."""
    mesh = state.function_space().mesh()
    space = fd.FunctionSpace(mesh, state.ufl_element().reconstruct(degree=state.ufl_element().degree() + 1))
    nodal = finite_at_nodes(
        "exact", with_shape("exact", frozen_datum("exact", exact(mesh), mesh), state.ufl_shape), space
    )
    return function_of(space, flat(fd.Function(space).interpolate(state)) - nodal)


def _norms(error: fd.Function) -> dict[str, float]:
    space = error.function_space()
    extension, u, v = fd.Function(space), fd.TrialFunction(space), fd.TestFunction(space)
    fd.solve(
        fd.inner(fd.grad(u), fd.grad(v)) * fd.dx == fd.Cofunction(space.dual()),
        extension,
        bcs=fd.DirichletBC(space, error, "on_boundary"),
        solver_parameters={"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-9, "ksp_atol": 0},
    )
    parts, on_boundary = h1_parts(error), float(np.sqrt(fd.assemble(error**2 * fd.ds)))
    return dict(
        zip(NORMS, (math.hypot(*parts), parts[0], math.hypot(*h1_parts(extension)), on_boundary), strict=True)
    )
