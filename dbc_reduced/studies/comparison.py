"""The reduced method against the mixed one."""

import math
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..errors import InputError
from ..fem.algebra import flat, padded
from ..fem.data import frozen_datum, shape_of, with_shape
from ..fem.nodal import at_nodes
from ..fem.parallel import global_count, global_max
from ..fem.tape import private_tape
from ..history import INTERRUPTED
from ..io.report import shown, table
from ..methods import solve
from ..mixed.accuracy import ZERO_TO_ROUNDING, ErrorMeasure
from ..model.equations.residual import Residual
from ..model.model import Model
from ..problem import Problem, model_of, require_problem
from ..solution import Solution

AGREEMENT = 1e-6  # what `converged` promises of a state
MARGIN = 100  # a converged state is within so many residuals of its optimum, whatever the tolerance
LAST_DIGITS = 1e-14  # of a state: what a direct solve leaves uncertain
_ROWS = [  # of the printed table
    "converged",
    "cost",
    "state_h1",
    "active_lower",
    "active_upper",
    "residual",
    "iterations",
    "pde_solves",
    "seconds",
]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`. It prints as two tables and a verdict.

    Attributes:
        reduced: The `Solution` by the reduced method.
        mixed: The `Solution` by the mixed method.
        differences: Relative ones for "state", "control" and "adjoint", in H1, and for "cost". Each is at
            most 1. "active_set" counts the nodes that are at a bound in one solution and not in the other.
        agree: Whether both converged, and to the same state, control and cost.
    """

    reduced: Solution
    mixed: Solution
    differences: dict[str, float]
    agree: bool
    _summaries: dict[str, dict[str, Any]]  # kept, so that one rank alone can print
    _remarks: tuple[str, ...]

    def summary(self) -> dict[str, Any]:
        """Return the figures that `dbc-reduced compare --json` prints."""
        return {"agree": self.agree, "differences": self.differences} | self._summaries

    def __repr__(self) -> str:
        figures = [[name, *(shown(name, side[name]) for side in self._summaries.values())] for name in _ROWS]
        differences = [
            [name, f"{value} nodes" if name == "active_set" else f"{value:.1e}"]
            for name, value in self.differences.items()
        ]
        verdict = "The methods agree." if self.agree else "The methods disagree."
        paragraphs = [
            table(figures, ["", *self._summaries]),
            table(differences, ["difference in", "relative size"]),
            " ".join([verdict, *self._remarks]),
        ]
        return "\n\n".join(paragraphs)


def compare(problem: Problem, **options: Any) -> Comparison:
    """Solve the problem by the reduced and by the mixed method, and measure how far the answers are apart.

    The methods agree if both converged, and state, control and cost differ by at most 1e-6, relatively.
    A control that is smaller than the state may differ by 1e-6 of the state, and a cost that is a tiny
    remainder may differ by its rounding error. The reported differences are the true ones all the same.

    Args:
        problem: A `dbc.Problem`.
        **options: Those of `solve`, except `method`. They go to the reduced method. The mixed method
            takes the `callback`, and otherwise keeps its defaults.

    Returns:
        A `Comparison`, with `agree`, `differences`, the solutions `reduced` and `mixed`, and `summary()`.
    """
    require_problem(problem)
    if "method" in options:
        raise InputError("method", "a comparison uses both methods")
    for objective in model_of(problem).objectives:
        objective.require_matrices()
    reduced = solve(problem, **options)
    limit: dict[str, Any] = {"max_iterations": 0} if reduced.message.startswith(INTERRUPTED) else {}
    mixed = solve(problem, method="mixed", callback=options.get("callback"), **limit)
    return _compared(model_of(problem), reduced, mixed, options.get("initial"))


@private_tape()
def _compared(model: Model, reduced: Solution, mixed: Solution, initial: object) -> Comparison:
    measure = ErrorMeasure(model, _amplitude_of_start(model, initial))
    residual = Residual(model.equation, model.matrices)
    state = flat(mixed.state)
    amplitude = max(measure.amplitude(state), measure.scale)

    cost_gap = abs(reduced.cost - mixed.cost)
    rounding_explains_cost = cost_gap <= _cost_change(model, mixed, ZERO_TO_ROUNDING * amplitude)
    cost_is_zero = abs(mixed.cost) <= _cost_change(model, mixed, LAST_DIGITS * amplitude)
    adjoint_scale = _adjoint_scale(model, residual, state, amplitude)
    differences = {
        "state": measure.relative(flat(reduced.state) - state, state),
        "control": _difference(model, reduced.control, mixed.control, amplitude),
        "adjoint": _difference(model, reduced.adjoint, mixed.adjoint, adjoint_scale),
        "cost": 0.0 if cost_is_zero and rounding_explains_cost else _ratio(cost_gap, abs(mixed.cost)),
        "active_set": global_count(model.comm, _active_sides(reduced) != _active_sides(mixed)),
    }

    on_facets = mixed.control.function_space() != mixed.state.function_space()
    state_size = measure.amplitude(state) if on_facets else _size(model, mixed.state)
    state_dwarfs_control_gap = _size(model, reduced.control, mixed.control) <= AGREEMENT * state_size
    converged = reduced.converged and mixed.converged
    agree = bool(
        converged
        and differences["state"] <= AGREEMENT
        and (differences["control"] <= AGREEMENT or state_dwarfs_control_gap)
        and (differences["cost"] <= AGREEMENT or rounding_explains_cost)
    )

    remarks = []
    if agree and differences["control"] > AGREEMENT:
        remarks.append("The controls differ by less than 1e-6 of the state.")
    if agree and differences["cost"] > AGREEMENT:
        remarks.append("The cost is so small that rounding explains its difference.")
    convex = residual.linear and model.objective.convex
    if converged and not convex and differences["state"] > max(AGREEMENT, MARGIN * reduced.residual):
        remarks.append("A problem that is not convex can have several optima; try initial=.")
    summaries = {"reduced": reduced.summary(), "mixed": mixed.summary()}
    return Comparison(reduced, mixed, differences, agree, summaries, tuple(remarks))


def _active_sides(solution: Solution) -> np.ndarray:
    """1 at the upper bound, −1 at the lower, and 0 between them."""
    return flat(solution.active_upper) - flat(solution.active_lower)


def _ratio(gap: float, size: float) -> float:
    """gap / size, and at most 1."""
    if gap == 0:
        return 0.0
    return float(gap / size) if gap < size else 1.0


def _size(model: Model, field: fd.Function, minus: fd.Function | None = None) -> float:
    """The H1 norm of a field or of a difference. For a field on the facets, the largest value."""
    values = flat(field) if minus is None else flat(field) - flat(minus)
    if field.function_space() != model.equation.state_space:
        return global_max(model.comm, abs(values))
    return math.hypot(*model.matrices.norms(values))


def _difference(model: Model, field: fd.Function, reference: fd.Function, scale: float) -> float:
    """The relative difference. If the reference is zero to rounding, it is relative to `scale` instead."""
    if global_max(model.comm, abs(flat(reference))) <= ZERO_TO_ROUNDING * scale:
        return _ratio(global_max(model.comm, abs(flat(field) - flat(reference))), scale)
    return _ratio(_size(model, field, reference), _size(model, reference))


def _cost_change(model: Model, solution: Solution, delta: float) -> float:
    """How far the cost moves if each value of the state and the control moves by up to δ.

    The first-order change is at most δ‖∇J‖₁. A random perturbation shows the second-order one, which is
    all that is left where the data are fitted exactly.
    """
    random = np.random.default_rng(model.comm.rank)
    total = 0.0
    for term, field in ((model.objective, solution.state), (model.regularisation, solution.control)):
        values = flat(field)
        value, gradient = term.evaluate(values)
        perturbed, _ = term.evaluate(values + delta * random.uniform(0, 1, len(values)))
        total += delta * model.comm.allreduce(float(abs(gradient).sum())) + abs(perturbed - value)
    return total if math.isfinite(total) else 0.0


def _adjoint_scale(model: Model, residual: Residual, state: np.ndarray, amplitude: float) -> float:
    """The amplitude that the adjoint would have if nothing cancelled: its load over the operator's norm."""
    _, gradient = model.objective.evaluate(state)
    response = model.objective.hessian_action(state, np.full(len(state), amplitude))
    load = model.comm.allreduce(float(abs(gradient).sum() + abs(response).sum()))
    operator = residual.jacobian(padded(state, model.equation.dofs.size)).norm(PETSc.NormType.INFINITY)
    return load / operator if operator > 0 and math.isfinite(load) else 0.0


def _amplitude_of_start(model: Model, initial: object) -> float:
    """The largest value of the reduced method's starting control."""
    if initial is None:
        return 0.0
    if isinstance(initial, Solution):
        return global_max(model.comm, abs(flat(initial.control)))
    boundary = model.equation.boundary
    datum = frozen_datum("initial", initial, boundary.mesh)
    space = boundary.space if shape_of(datum) else model.control.space
    values = at_nodes("initial", with_shape("initial", datum, space.value_shape, for_each=True), space)
    return global_max(model.comm, abs(values[np.repeat(boundary.control_nodes, space.block_size)]))
