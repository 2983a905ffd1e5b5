"""Errors and observed orders on a sequence of meshes."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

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
from ..problem import AUTO, Problem, require_problem
from ..solution import Solution, without_factorisations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The keys of `errors` and `orders`, with their names in tables and pictures.
NORMS = {"h1": "H1(Ω)", "l2": "L2(Ω)", "h_half_boundary": "H1/2(Γ)", "l2_boundary": "L2(Γ)"}
# The harmonic extension only measures an error, of which a table shows four digits.
EXTENSION_SOLVER = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-9, "ksp_atol": 0}


@dataclass(frozen=True, eq=False, repr=False)
class ConvergenceStudy:
    """The result of `convergence_study`. It prints as a table of errors and orders.

    The lists have one entry for each mesh but that of a reference solution.

    Attributes:
        solutions: One `Solution` for each problem.
        cells: The numbers of cells.
        h: The mesh sizes (|Ω| / cells)^(1/d).
        errors: The state's errors, under the keys "h1" and "l2" for the domain, and "h_half_boundary" and
            "l2_boundary" for its boundary. H^1/2(Γ) is measured by the H1 norm of the harmonic extension.
    """

    solutions: tuple[Solution, ...]
    cells: list[int]
    h: list[float]
    errors: dict[str, list[float]]

    @property
    def converged(self) -> bool:
        """Whether every solve converged."""
        return all(solution.converged for solution in self.solutions)

    @property
    def orders(self) -> dict[str, list[float]]:
        """The observed order in h from each mesh to the next, under the keys of `errors`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            steps = np.diff(np.log(self.h))
            return {name: (np.diff(np.log(errors)) / steps).tolist() for name, errors in self.errors.items()}

    def plot(self) -> "Figure":
        """Return the errors against h as a Matplotlib figure."""
        from ..plot.studies import error_curves

        return error_curves(self.h, {NORMS[name]: errors for name, errors in self.errors.items()})

    def __repr__(self) -> str:
        headers = ["cells"]
        columns = [[str(count) for count in self.cells]]
        for name, orders in self.orders.items():
            headers += [NORMS[name], "order"]
            columns.append([f"{error:.3e}" for error in self.errors[name]])
            columns.append(["", *(f"{order:.2f}" for order in orders)])
        text = table(zip(*columns, strict=True), headers)
        return text if self.converged else f"{text}\nNot every solve converged."


def convergence_study(
    problems: Iterable[Problem], *, exact: Callable[[fd.MeshGeometry], Datum] | None = None, **options: Any
) -> ConvergenceStudy:
    """Measure the state's error, and its order of convergence, on finer and finer meshes.

    Args:
        problems: One problem, posed on two or more meshes from the coarsest to the finest.
        exact: A function that takes a mesh and returns the exact state on it. Without it, the solution of
            the last problem is the reference. Then nest the other meshes in the last, and make that at least
            four times finer, or the last order comes out too high.
        **options: Those of `solve`, for every solve.

    Returns:
        A `ConvergenceStudy`, which prints as a table. It has `cells`, `h`, `errors` and `orders` in four
        norms, `solutions`, `converged` and `plot()`.
    """
    listed = list(problems) if isinstance(problems, Iterable) else []
    _require_sequence(listed)
    if exact is not None and (not callable(exact) or hasattr(exact, "ufl_shape")):
        raise InputError("exact", "expected a function that takes a mesh and returns the exact state on it")

    solutions = []
    for problem in listed:
        solution = without_factorisations(solve(problem, **options))
        if solution.message.startswith(INTERRUPTED):
            raise KeyboardInterrupt
        solutions.append(solution)

    with private_tape():
        if exact is None:
            rows = [_norms(_error_to(solutions[-1].state, solution.state)) for solution in solutions[:-1]]
        else:
            rows = [_norms(_exact_error(exact, solution.state)) for solution in solutions]
        meshes = [problem.mesh for problem in listed[: len(rows)]]
        cells = [_cell_count(mesh) for mesh in meshes]
        h = [_mesh_size(mesh) for mesh in meshes]
    errors = {name: [row[name] for row in rows] for name in NORMS}
    return ConvergenceStudy(tuple(solutions), cells, h, errors)


def _require_sequence(problems: list[Problem]) -> None:
    """Raise an `InputError` unless these are problems with continuous elements, on ever finer meshes."""
    if len(problems) < 2:
        raise InputError("problems", "expected two or more problems, from the coarsest mesh to the finest")
    for problem in problems:
        require_problem(problem)
        if problem.time is not None:
            raise InputError("time", "a convergence study measures the error of steady problems only")
        if problem.lam == AUTO:
            raise InputError(
                "lam", "auto would give each mesh another problem; give the number that it chooses"
            )
        if problem.discretisation != "continuous":
            cause = f"a study measures in H1, where {problem.discretisation} has no state"
            raise InputError("discretisation", cause)
    cells = [_cell_count(problem.mesh) for problem in problems]
    if any(np.diff(cells) <= 0):
        cause = f"each mesh must be finer than the one before, but they have {cells} cells"
        raise InputError("problems", cause)


def _cell_count(mesh: fd.MeshGeometry) -> int:
    return mesh.comm.allreduce(int(mesh.cell_set.size))


def _mesh_size(mesh: fd.MeshGeometry) -> float:
    cell_volume = float(fd.assemble(1 * fd.dx(mesh))) / _cell_count(mesh)
    return cell_volume ** (1 / mesh.geometric_dimension)


def _error_to(reference: fd.Function, state: fd.Function) -> fd.Function:
    """Return state − reference, on the reference's mesh."""
    space = reference.function_space()
    values = values_at_nodes(state, space, np.ones(space.dof_dset.size, dtype=bool))
    cause = "a coarser mesh does not cover the finest"
    reject_nodes("problems", space, np.isnan(values), cause, "; pass exact=, or use nested meshes")
    error = fd.Function(space)
    error.dat.data[:] = values - reference.dat.data_ro
    return error


def _exact_error(exact: Callable[[fd.MeshGeometry], Datum], state: fd.Function) -> fd.Function:
    """Return state − exact in a space of one degree more, whose interpolation error is of higher order."""
    mesh = state.function_space().mesh()
    element = state.ufl_element()
    space = fd.FunctionSpace(mesh, element.reconstruct(degree=element.degree() + 1))
    datum = with_shape("exact", frozen_datum("exact", exact(mesh), mesh), state.ufl_shape)
    nodal = finite_at_nodes("exact", datum, space)
    return function_of(space, flat(fd.Function(space).interpolate(state)) - nodal)


def _norms(error: fd.Function) -> dict[str, float]:
    """Return the error's four norms, under the keys of `NORMS`."""
    space = error.function_space()
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    extension = fd.Function(space)
    fd.solve(
        fd.inner(fd.grad(u), fd.grad(v)) * fd.dx == fd.Cofunction(space.dual()),
        extension,
        bcs=fd.DirichletBC(space, error, "on_boundary"),
        solver_parameters=EXTENSION_SOLVER,
    )
    of_values, of_gradient = h1_parts(error)
    return {
        "h1": math.hypot(of_values, of_gradient),
        "l2": of_values,
        "h_half_boundary": math.hypot(*h1_parts(extension)),
        "l2_boundary": float(np.sqrt(fd.assemble(error**2 * fd.ds))),
    }
