"""Connects the taped cost to an optimiser."""

import numpy as np

from ..fem.algebra import gathered
from ..fem.parallel import global_count, lead
from ..history import STALLED, Monitor
from ..model.model import Model
from ..optimize.box import Box
from ..optimize.search import Search, Structure
from ..optimize.task import FullOracle
from ..optimize.working_set import Unreachable
from ..optimum import Optimum
from .curvature import CurvatureProbe
from .functional import TapedCost
from .oracle import PDEOracle
from .preconditioner import Preconditioner
from .solver_choice import Options


def solve_reduced(
    model: Model,
    monitor: Monitor,
    start: np.ndarray,
    options: Options,
    optimizer: str,
    lent: tuple[object, ...],
) -> Optimum:
    comm = model.comm
    control, equation = model.control, model.equation
    has_choice = global_count(comm, control.lower < control.upper) > 0 or model.state_bounds is not None
    probe = CurvatureProbe(model)
    preconditioner = (
        Preconditioner(model, probe) if has_choice else None
    )  # first, so that its scratch memory is free again
    taped = TapedCost(model, options, lent)
    oracle, linear = PDEOracle(model, taped, monitor, probe), taped.state_solver.residual.linear
    structure = Structure(
        linear and model.objective.quadratic,
        linear and model.objective.convex,
        linear or model.state_bounds is None,
    )
    box, x = Box(gathered(comm, control.lower), gathered(comm, control.upper)), gathered(comm, start)

    def optimise(services: FullOracle) -> str | None:
        first = services.evaluate(x)
        if not first.finite:
            raise model.objectives[0].overflow()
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
    outcome = Optimum(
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
