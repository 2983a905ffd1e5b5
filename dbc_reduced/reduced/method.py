"""The reduced method: hands the reduced functional to the optimiser, which runs on rank 0."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..fem.algebra import gathered
from ..fem.parallel import lead
from ..history import STALLED, UNDETERMINED, Monitor
from ..model.time.model import AnyModel, TimeModel
from ..optimize.error_bound import ROUNDING_SAFETY
from ..optimize.interface import Box
from ..optimize.search import MARGIN, Result, minimise
from ..optimize.working_set import Infeasible
from ..optimum import Optimum
from .functional import ReducedCost
from .solver_choice import Options
from .time.functional import ReducedCostInTime


@dataclass(frozen=True)
class _Services:
    """What rank 0 asks of all ranks: the methods of the functional, and `record`."""

    functional: ReducedCost
    monitor: Monitor

    def record(self, cost: float, residual: float, active: int) -> str | None:
        return self.monitor.record(cost, residual, active, self.functional.solves)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.functional, name)


def functional_of(
    model: AnyModel, options: Options, lent: tuple[object, ...], accuracy: float
) -> ReducedCost:
    """Return the reduced functional of a steady or a time-dependent model."""
    if isinstance(model, TimeModel):
        return ReducedCostInTime(model, options, lent, accuracy)
    return ReducedCost(model, options, lent, accuracy)


def solve_reduced(
    model: AnyModel,
    monitor: Monitor,
    start: np.ndarray,
    options: Options,
    optimizer: str,
    lent: tuple[object, ...],
) -> Optimum:
    """Minimise from the owned unknowns `start`. `lent` holds the factorisations of an earlier solve."""
    comm = model.comm
    control = model.control
    functional = functional_of(model, options, lent, MARGIN * monitor.tol)
    if functional.has_exact_model:  # L-BFGS-B on that is L-BFGS-B on the cost itself, without its solves
        optimizer = "preconditioned"
    box = Box(gathered(comm, control.lower), gathered(comm, control.upper))
    given = gathered(comm, start)
    cold = gathered(comm, control.feasible(model.resting_control))

    def search(services: Any) -> Result:
        first = services.evaluate(given, exact=True)
        if not first.finite:
            raise model.objectives[0].overflow()
        if model.state_bounds is None and (box.lower == box.upper).all():  # nothing to choose
            residual = min(ROUNDING_SAFETY * services.state_rounding(given) / MARGIN, 1.0)
            return Result(given, {}, services.record(first.cost, residual, len(given)), is_undetermined=True)
        result = minimise(services, functional.structure, box, first, services.record, optimizer, monitor.tol)
        if result.message is None and (given != cold).any():  # a start must not be the cause of a failure
            first = services.evaluate(cold, exact=True)
            if first.finite:
                return minimise(
                    services, functional.structure, box, first, services.record, optimizer, monitor.tol
                )
        return result

    try:
        result = lead(comm, search, _Services(functional, monitor))
    except Infeasible as error:
        raise functional.constraints.refusal(
            error.constraint, error.gap, functional.structure.linear
        ) from None
    message = result.message or (UNDETERMINED if result.is_undetermined else STALLED)
    optimum = functional.optimum(result.x, result.multipliers, message)
    functional.release()
    return optimum
