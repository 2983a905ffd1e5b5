"""A solve with `lam="auto"` or `noise`: it chooses λ, solves for that λ as usual, and adds the error bars.

A quadratic problem is linearised once, and the rule then searches on arrays. Any other takes a solve for
each λ. So does one whose optimum turns out to have another misfit than the arrays foretold, as it does
where a bound on the state is reached.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..fem.parallel import lead, on_root
from ..fem.progress import announce
from ..fem.sensors import Sensors
from ..history import CONVERGED, INTERRUPTED, Monitor
from ..model.terms import PointTerm
from ..model.time.model import AnyModel
from ..optimize.search import MARGIN
from ..optimum import Optimum, package
from ..reduced.method import solve_reduced
from ..reduced.solver_choice import Options
from ..solution import Choice, Solution, details_of
from .diagnostics import doubts
from .least_squares import minimise
from .linearisation import FEW, Form, Linearisations
from .rules import CHEAP, COSTLY, Curve, NoChoice, Trial, choose

TRIAL_TOL = 1e-8  # a looser one would blur the rule's curve
FORETOLD = 1e-5  # the relative accuracy of √R that confirms a choice
CUT_TAIL = 1e-6  # of a response's energy; if the band leaves out more, γ and the error bars may be 1 % off

# It takes a model, a monitor, the owned unknowns to start from, and factorisations to borrow.
Method = Callable[[AnyModel, Monitor, np.ndarray | None, tuple[object, ...]], Optimum]


@dataclass(frozen=True)
class _Answer:
    """The method's optimum for a λ. `failure` says why that λ does not meet the rule, unless it does."""

    model: AnyModel
    optimum: Optimum
    monitor: Monitor
    choice: Choice | None = None
    failure: str | None = None


class InverseSolve:
    """All ranks take part in each call. Rank 0 runs the rule's search.

    Args:
        noise: σ, if it is known.
        method: The solve whose verdict counts. The trials before it take the reduced method.
        start: The owned unknowns to start from.
    """

    def __init__(
        self,
        model: AnyModel,
        sensors: Sensors,
        noise: float | None,
        method: Method,
        monitor: Monitor,
        start: np.ndarray,
        options: Options,
        lent: tuple[object, ...],
    ) -> None:
        self._model = model
        self._comm = model.comm
        self._sensors = sensors
        self._count = int(np.count_nonzero(sensors.weights))
        self._noise = noise
        self._method = method
        self._monitor = monitor
        self._start = start
        self._options = options
        self._lent = lent
        self._trial_solves = 0
        self._trial_extensions = 0
        self._linear: Linearisations | None = None

    def solve(self, chooses: bool) -> tuple[Solution, list[str]]:
        """Return the solution, for the model's λ unless it `chooses` one, and any doubts about its noise."""
        answer = self._chosen() if chooses else self._answer(self._model, None)
        optimum = answer.optimum
        if answer.failure is not None and optimum.message != INTERRUPTED:
            optimum = replace(optimum, message=f"λ could not be chosen: {answer.failure}")
        solution = package(answer.model, optimum, answer.monitor.history)
        details = replace(details_of(solution), choice=answer.choice)
        solution = replace(solution, noise=self._noise, _details=details)
        found: list[str] = []
        if solution.converged:
            solution, found = self._with_errors(solution, optimum)
        if optimum.method == "reduced" and self._linear is not None:
            solution = replace(
                solution,
                pde_solves=optimum.pde_solves + self._trial_solves + self._linear.solver.solves,
                extension_solves=optimum.extension_solves
                + self._trial_extensions
                + self._linear.extender.solves,
            )
        return solution, found

    # The choice

    def _chosen(self) -> _Answer:
        announce("choosing λ")
        linear = Linearisations(self._model, self._sensors, self._options, self._lent, self._start, None)
        self._linear = linear
        derivatives = linear.derivatives
        if self._noise is None and linear.form is None:
            raise InputError(
                "lam",
                f"cross-validation cannot hold the derivatives of {self._count:,} readings by "
                f"{derivatives.size:,} unknowns; give noise, or use actuators or fewer steps",
            )
        # The discrepancy principle needs no γ, and so can do without the derivatives where they are dear.
        is_dear = linear.form is Form.DENSE and bool(derivatives.objective.terms) and derivatives.size > FEW
        if self._noise is not None and (linear.form is None or is_dear or not linear.is_quadratic):
            scale = _scale(*derivatives.balance())
            return self._by_solves(linear, scale, scale)

        problem = linear.first.problem
        is_seen = (problem.sensitivity.T @ np.ones(len(problem.misfits))).any()  # a band has rounding errors
        scale = _scale(is_seen * problem.gram.diagonal.sum(), problem.regularisation.hessian.diagonal.sum())
        try:
            trial, choice = on_root(self._comm, lambda: self._on_arrays(linear, scale))
        except NoChoice as failure:
            misses_bounds = linear.has_bounds and (linear.form is Form.SUBSPACE or failure.is_cut_short)
            is_exact = linear.is_quadratic and self._model.state_bounds is None and not misses_bounds
            if is_exact and failure.nearest is not None and not self._monitor.is_interrupted():
                raise self._refusal(failure) from None
            return self._by_solves(linear, scale, scale)
        if not linear.is_quadratic:
            return self._by_solves(linear, scale, trial.lam)
        answer = self._answer_for(trial, choice)
        if answer.failure is None:
            return answer
        self._spend(answer.optimum)
        self._start = answer.optimum.x
        return self._by_solves(linear, scale, trial.lam)

    def _on_arrays(self, linear: Linearisations, scale: float) -> tuple[Trial, Choice]:
        """The choice for the first linearisation."""
        first = linear.first
        problem = first.problem

        def find(lam: float, nearest: Trial | None) -> Trial | None:
            start = np.zeros(problem.gram.size) if nearest is None else first.step_to(nearest.x)
            found = None if self._monitor.interrupt.is_set() else minimise(problem, lam, start)
            if found is None:
                return None
            step, face = found
            fitted = face.fitted_parameters() if self._noise is None else math.nan
            return Trial(
                lam, problem.squares(step), fitted, first.moved(step, linear.bounds), face.free.tobytes()
            )

        curve = Curve(find, self._count, scale, scale, CHEAP, is_monotone=problem.objective is None)
        return choose(curve, self._noise)

    def _by_solves(self, linear: Linearisations, scale: float, first: float) -> _Answer:
        """The answer for the choice from a solve for each λ, beginning with the `first`."""
        is_monotone = not linear.derivatives.objective.terms

        def search(services: InverseSolve) -> tuple[Trial, Choice]:
            def find(lam: float, nearest: Trial | None) -> Trial | None:
                return services.trial(lam, None if nearest is None else nearest.x)

            return choose(Curve(find, self._count, scale, first, COSTLY, is_monotone), self._noise)

        try:
            return self._answer_for(*lead(self._comm, search, self))
        except NoChoice as failure:
            if not failure.is_cut_short:
                raise self._refusal(failure) from None
            nearest = failure.nearest
            model = self._model.with_lam(first if nearest is None else nearest.lam)
            answer = self._answer(model, None if nearest is None else self._owned(nearest.x))
            cause = f"a solve on the way did not converge, and as far as the others tell, {failure.cause}"
            return replace(answer, failure=failure.cause if nearest is None else cause)

    def trial(self, lam: float, start: np.ndarray | None) -> Trial | None:
        """Solve for one λ, from these unknowns. Return None if that does not converge."""
        assert self._linear is not None
        if self._monitor.is_interrupted():
            return None
        announce(f"trying λ = {lam:.3g}")
        optimum = solve_reduced(
            self._model.with_lam(lam),
            self._monitor.unwatched(min(self._monitor.tol, TRIAL_TOL)),
            self._start if start is None else self._owned(start),
            self._options,
            "preconditioned",
            self._factorisations,
        )
        self._spend(optimum)
        if optimum.message != CONVERGED:
            return None
        fitted = math.nan
        if self._noise is None:
            face = self._linear.face_at(optimum, lam)
            if face is None:
                return None
            fitted = face.fitted_parameters()
        x = self._linear.derivatives.whole(optimum.x)
        held = self._comm.allgather(np.flatnonzero(optimum.state_multiplier).tobytes())
        bounds = b"".join([self._linear.bounds.inside(x).tobytes(), *held])
        return Trial(lam, self._squares(optimum), fitted, x, bounds)

    def _answer_for(self, trial: Trial, choice: Choice) -> _Answer:
        """The method's own optimum must have the misfit on which the choice rests."""
        answer = replace(self._answer(self._model.with_lam(trial.lam), self._owned(trial.x)), choice=choice)
        if answer.optimum.message != CONVERGED:
            return answer
        sensors = self._sensors
        found = math.sqrt(self._squares(answer.optimum))
        wanted = math.sqrt(trial.squares if self._noise is None else self._count * self._noise**2)
        tol = self._monitor.tol if answer.optimum.method == "mixed" else min(self._monitor.tol, TRIAL_TOL)
        of_state = MARGIN * tol * math.sqrt(sensors.weights @ sensors.values**2)
        if abs(found - wanted) <= FORETOLD * wanted + of_state:
            return answer
        root = math.sqrt(self._count)
        return replace(answer, failure=f"the misfit there is {found / root:.4g}, and not {wanted / root:.4g}")

    def _answer(self, model: AnyModel, start: np.ndarray | None) -> _Answer:
        monitor = self._monitor.restarted()
        optimum = self._method(model, monitor, start, self._factorisations)
        self._lent = (*self._lent, *optimum.factorisations)
        return _Answer(model, optimum, monitor)

    def _refusal(self, failure: NoChoice) -> InputError:
        if self._noise is None:
            return InputError("lam", f"{failure.cause}; give a number")
        return InputError("noise", failure.cause)

    def _spend(self, optimum: Optimum) -> None:
        if optimum.method == "reduced":
            self._trial_solves += optimum.pde_solves
            self._trial_extensions += optimum.extension_solves
        self._lent = optimum.factorisations or self._lent

    def _squares(self, optimum: Optimum) -> float:
        """R."""
        readings = next(term for term in self._model.objective.terms if isinstance(term, PointTerm))
        return 2 * readings.evaluate(self._model.state_of(optimum.unknowns))[0]

    # The noise and the error bars

    def _with_errors(self, solution: Solution, optimum: Optimum) -> tuple[Solution, list[str]]:
        linear = self._linear
        face = None
        if solution.amplitudes is not None or self._noise is None:
            announce("finding the noise and the errors")
            linear = self._linear = linear or Linearisations(
                self._model, self._sensors, self._options, self._lent, optimum.x, optimum.unknowns
            )
            face = linear.face_at(optimum, solution.lam)
        fitted = math.nan if face is None else face.fitted_parameters()
        noise = self._noise or math.sqrt(self._squares(optimum) / (self._count - fitted))
        readings = details_of(solution).readings
        assert readings is not None
        found = doubts(readings, noise, fitted)
        errors = None
        if solution.amplitudes is not None:
            errors = np.full(solution.amplitudes.shape, np.nan)
            if face is not None:
                errors = noise * np.sqrt(face.variances()).reshape(errors.shape)
            elif linear is not None and linear.form is None:
                found.append(f"the Hessian of {errors.size:,} amplitudes is too large to be inverted")
            else:
                found.append(
                    "the Hessian is not positive definite, so the amplitudes have no standard errors"
                )
        if linear is not None and face is not None and linear.cut_tail > CUT_TAIL:
            found.append("the sensors remember the control for longer than the Hessian's band can hold")
        return replace(solution, noise=noise, amplitude_errors=errors), found

    # What all of it shares

    @property
    def _factorisations(self) -> tuple[object, ...]:
        ours = [] if self._linear is None else [self._linear.solver, self._linear.extender]
        return (*filter(None, (solver.factorisation for solver in ours)), *self._lent)

    def _owned(self, x: np.ndarray) -> np.ndarray:
        assert self._linear is not None
        return self._model.control.feasible(self._linear.derivatives.owned(x))


def _scale(of_readings: float, of_regularisation: float) -> float:
    """The λ at which two such curvatures weigh the same."""
    if not of_readings > 0:
        raise InputError("lam", "cannot be chosen, since no reading depends on the control")
    if not of_regularisation > 0:
        cause = "cannot be chosen, since the seminorm does not measure a constant control"
        raise InputError("lam", f"{cause}; give a number, another control norm or, in time, smoothing")
    return float(of_readings / of_regularisation)
