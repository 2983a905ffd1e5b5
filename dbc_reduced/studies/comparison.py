"""The reduced method against the mixed one."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import ArrayLike

from ..errors import InputError, NoiseWarning
from ..fem.algebra import dot, flat
from ..fem.parallel import global_count, global_max
from ..fem.tape import private_tape
from ..history import INTERRUPTED
from ..io.report import shown, table
from ..methods import solve
from ..mixed.accuracy import ZERO_TO_ROUNDING, ErrorMeasure
from ..mixed.method import require_applicable
from ..model.equations.residual import Residual
from ..model.time.model import AnyModel, TimeModel
from ..model.time.step import StepResidual
from ..problem import AUTO, Problem, model_of, require_problem
from ..solution import Solution, details_of
from ..starting import starting_control
from .steps import already_warned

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
            With actuators, "control" and "active_set" refer to their amplitudes. In time all
            levels count, and the norm is (Σ wₙ ‖uⁿ‖²)^½ with the weights of the cost.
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
        counted = "nodes" if self.mixed.amplitudes is None else "actuators"
        differences = [
            [name, f"{value} {counted}" if name == "active_set" else f"{value:.1e}"]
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
        problem: A `dbc.Problem`. If λ is to be chosen, the mixed method takes the reduced one's choice.
        **options: Those of `solve`, except `method`. They go to the reduced method. The mixed method
            takes the `callback`, and otherwise keeps its defaults.

    Returns:
        A `Comparison`, with `agree`, `differences`, the solutions `reduced` and `mixed`, and `summary()`.
    """
    require_problem(problem)
    if "method" in options:
        raise InputError("method", "a comparison uses both methods")
    model = model_of(problem)
    with private_tape():
        require_applicable(model)
    reduced = solve(problem, **options)
    limit: dict[str, Any] = {"max_iterations": 0} if reduced.message.startswith(INTERRUPTED) else {}
    if problem.lam == AUTO:
        with already_warned():
            problem = replace(problem, lam=reduced.lam, noise=reduced.noise)
        model = model.with_lam(reduced.lam)
    with warnings.catch_warnings(action="ignore", category=NoiseWarning):  # the first solve has given it
        mixed = solve(problem, method="mixed", callback=options.get("callback"), **limit)
    return _compared(model, reduced, mixed, options.get("initial"))


@private_tape()
def _compared(model: AnyModel, reduced: Solution, mixed: Solution, initial: object) -> Comparison:
    measure = ErrorMeasure(model, _amplitude_of_start(model, initial))
    residual = (
        StepResidual(model) if isinstance(model, TimeModel) else Residual(model.equation, model.matrices)
    )
    state = _values(mixed, "state")
    amplitude = max(measure.amplitude(state), measure.scale)

    cost_gap = abs(reduced.cost - mixed.cost)
    rounding_explains_cost = cost_gap <= _cost_change(model, mixed, ZERO_TO_ROUNDING, amplitude)
    cost_is_zero = abs(mixed.cost) <= _cost_change(model, mixed, LAST_DIGITS, amplitude)
    adjoint_scale = _adjoint_scale(model, residual, _unknowns(model, mixed), amplitude)
    reduced_control = _control_values(model, reduced)
    mixed_control = _control_values(model, mixed)
    # Amplitudes, and a control on the facets, have no H1 norm.
    has_h1_norm = mixed.amplitudes is None and model.equation.boundary.space == model.equation.state_space
    h1_norm = partial(_h1_norm, model)
    control_norm = h1_norm if has_h1_norm else measure.amplitude
    differences = {
        "state": measure.relative(_values(reduced, "state") - state, state),
        "control": _difference(measure, control_norm, reduced_control, mixed_control, amplitude),
        "adjoint": _difference(
            measure, h1_norm, _values(reduced, "adjoint"), _values(mixed, "adjoint"), adjoint_scale
        ),
        "cost": 0.0 if cost_is_zero and rounding_explains_cost else _ratio(cost_gap, abs(mixed.cost)),
        "active_set": global_count(model.comm, _active_sides(model, reduced) != _active_sides(model, mixed)),
    }

    state_dwarfs_control_gap = control_norm(reduced_control - mixed_control) <= AGREEMENT * control_norm(
        state
    )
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


def _rows(solution: Solution, name: str) -> np.ndarray:
    """A field's values, with a row for each level. A steady solution has one."""
    levels = details_of(solution).levels
    return np.array([flat(getattr(solution, name))] if levels is None else levels.values[name])


def _values(solution: Solution, name: str) -> np.ndarray:
    return _rows(solution, name).ravel()


def _unknowns(model: AnyModel, solution: Solution) -> np.ndarray:
    """The equation's unknowns, as far as a solution holds them: the state, and a flow's dynamic pressure."""
    if solution.pressure is None:
        return model.padded(_values(solution, "state"))
    rows = np.hstack([_rows(solution, "state"), _rows(solution, "pressure")])
    return (rows - model.equation.hydrostatic_offset()).ravel()


def _owned_amplitudes(model: AnyModel, amplitudes: ArrayLike) -> np.ndarray:
    """All of them on rank 0, and none on the others."""
    return np.ravel(amplitudes)[: len(model.control.lower)]


def _control_values(model: AnyModel, solution: Solution) -> np.ndarray:
    """The nodal values, or else each amplitude times the largest value of its shape."""
    if solution.amplitudes is not None:
        return model.control.unit * _owned_amplitudes(model, solution.amplitudes)
    rows = _rows(solution, "control")
    if isinstance(model, TimeModel):
        rows[0] = 0  # the initial state is no part of the control
    return rows.ravel()


def _active_sides(model: AnyModel, solution: Solution) -> np.ndarray:
    """For each node or actuator, 1 at the upper bound, −1 at the lower, and 0 between them."""
    if solution.amplitudes is None:
        return _values(solution, "active_upper").astype(int) - _values(solution, "active_lower")
    x = _owned_amplitudes(model, solution.amplitudes)
    return np.select([x <= model.control.lower, x >= model.control.upper], [-1, 1], 0)


def _ratio(gap: float, size: float) -> float:
    """gap / size, and at most 1."""
    if gap == 0:
        return 0.0
    return float(gap / size) if gap < size else 1.0


def _h1_norm(model: AnyModel, values: np.ndarray) -> float:
    return math.hypot(*model.matrices.norms(values))


def _difference(
    measure: ErrorMeasure,
    norm: Callable[[np.ndarray], float],
    values: np.ndarray,
    standard: np.ndarray,
    scale: float,
) -> float:
    """The relative difference. If the standard is zero to rounding, it is relative to `scale` instead."""
    if measure.amplitude(standard) <= ZERO_TO_ROUNDING * scale:
        return _ratio(measure.amplitude(values - standard), scale)
    return _ratio(norm(values - standard), norm(standard))


def _cost_change(model: AnyModel, solution: Solution, share: float, amplitude: float) -> float:
    """How far the cost moves if each value of the state and the control moves by up to δ = share·amplitude.

    The objective's first-order change is at most δ‖∇j‖₁. A random perturbation shows the second-order one,
    which is all that is left where the data are fitted exactly. A pressure moves by that share of itself.
    The regularisation R is a squared norm, so a perturbation p changes it by at most 2√(R·R(p)) + R(p).
    """
    comm = model.comm
    random = np.random.default_rng(comm.rank)
    observed = model.observed(_unknowns(model, solution))
    pressures = np.ones(len(observed), dtype=bool)
    pressures[model.state_of(np.arange(len(observed)))] = False
    delta = share * np.where(pressures, global_max(comm, abs(observed[pressures])), amplitude)
    value, gradient = model.objective.evaluate(observed)
    perturbed, _ = model.objective.evaluate(observed + delta * random.uniform(0, 1, len(observed)))
    total = dot(comm, delta, abs(gradient)) + abs(perturbed - value)

    size = len(model.control.prolongation.apply(np.zeros(len(model.control.lower))))
    perturbation = share * amplitude * random.uniform(0, 1, size)
    of_perturbation, _ = model.regularisation.evaluate(perturbation)
    if model.smoothing is not None:
        of_perturbation += (
            dot(comm, perturbation, model.smoothing.hessian_action(perturbation, perturbation)) / 2
        )
    total += 2 * math.sqrt(abs(details_of(solution).penalty * of_perturbation)) + of_perturbation
    return total if math.isfinite(total) else 0.0


def _adjoint_scale(model: AnyModel, residual: Residual, unknowns: np.ndarray, amplitude: float) -> float:
    """The amplitude that the adjoint would have if nothing cancelled: its load over the operator's norm.

    In time the load is that of all levels, and the operator that of the last step.
    """
    observed = model.observed(unknowns)
    _, gradient = model.objective.evaluate(observed)
    constant = model.observed(model.padded(np.full(model.state_size, amplitude)))
    response = model.objective.hessian_action(observed, constant)
    load = model.comm.allreduce(float(abs(gradient).sum() + abs(response).sum()))
    if isinstance(model, TimeModel):
        load *= model.equation.step_inertia
        unknowns = model.rows(unknowns)[-1]
    operator = residual.jacobian(unknowns).norm(PETSc.NormType.INFINITY)
    return load / operator if operator > 0 and math.isfinite(load) else 0.0


def _amplitude_of_start(model: AnyModel, initial: object) -> float:
    """The largest value of the reduced method's starting control."""
    if initial is None:
        return 0.0
    return global_max(model.comm, abs(model.control.prolongation.apply(starting_control(model, initial))))
