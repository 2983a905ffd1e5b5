"""Connects the taped cost to an optimiser."""

import numpy as np

from ..cost import Cost
from ..domain.algebra import gathered
from ..history import STALLED, Monitor
from ..optimize.box import Box
from ..optimize.search import Search, Structure
from ..optimize.task import FullOracle
from ..optimize.working_set import Unreachable
from ..outcome import Outcome
from ..parallel import global_count, lead
from .curvature import CurvatureProbe
from .functional import TapedCost
from .oracle import PDEOracle
from .preconditioner import Preconditioner
from .solver_choice import Options


def solve_reduced(
    cost: Cost,
    monitor: Monitor,
    start: np.ndarray,
    options: Options,
    optimizer: str,
    lent: tuple[object, ...],
) -> Outcome:
    pieces, comm = cost.pieces, cost.comm
    control, equation = pieces.control, pieces.equation
    has_choice = global_count(comm, control.lower < control.upper) > 0 or pieces.state_bounds is not None
    probe = CurvatureProbe(cost)
    preconditioner = (
        Preconditioner(cost, probe) if has_choice else None
    )  # first, so that its scratch memory is free again
    taped = TapedCost(cost, options, lent)
    oracle, linear = PDEOracle(cost, taped, monitor, probe), taped.state_solver.residual.linear
    structure = Structure(
        linear and cost.objective.quadratic,
        linear and cost.objective.convex,
        linear or pieces.state_bounds is None,
    )
    box, x = Box(gathered(comm, control.lower), gathered(comm, control.upper)), gathered(comm, start)

    def optimise(services: FullOracle) -> str | None:
        first = services.evaluate(x)
        if not first.finite:
            raise pieces.objectives[0].overflow()
        if preconditioner is None:
            services.weigh([], np.empty(0))
            return services.record(first.cost, 0.0, len(x))
        return Search(services, box, structure, preconditioner.metric, monitor.tol).run(optimizer, first)

    try:
        verdict = lead(comm, optimise, oracle)
    except Unreachable as limit:
        raise oracle.limits.refusal(limit.key, limit.gap, linear) from None
    block, solvers = taped.state_block, (taped.state_solver, taped.extension_solver)
    unknowns, adjoint, g = block.unknowns, block.adjoint, taped.g
    if equation.boundary.space != equation.state_space:
        extension = g
    else:
        extension = unknowns - solvers[0].uncontrolled if equation.superposes else solvers[1].solve(g)
    state, extending = (solver.linearisation for solver in solvers)
    outcome = Outcome(
        method="reduced",
        message=verdict or STALLED,
        x=oracle.x,
        unknowns=unknowns,
        adjoint=adjoint,
        extension=extension,
        multiplier=oracle.multiplier,
        state_multiplier=oracle.state_multiplier,
        cost=oracle.value,
        penalty=taped.penalty(),
        pde_solves=state.solves,
        extension_solves=extending.solves,
        factorisations=tuple(filter(None, (state.factorisation, extending.factorisation))),
    )
    taped.release()
    return outcome
