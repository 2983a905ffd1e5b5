"""A problem as its pieces: an equation, objectives and a control."""

from dataclasses import dataclass

import numpy as np

from .controls.bounds import StateBounds
from .controls.control import Control
from .controls.norms import CONTROL_NORMS, ControlNorm
from .domain.data import with_shape
from .domain.nodal import finite_at_nodes
from .equations.equation import Equation
from .equations.table import equation_of
from .errors import InputError, require_choice
from .objectives.measurements import Measurements
from .objectives.objective import Objective
from .objectives.own import OwnObjective
from .objectives.table import OBJECTIVES
from .objectives.tracking import Tracking
from .statement import Statement


@dataclass(frozen=True)
class Pieces:
    equation: Equation
    objectives: list[Objective]
    control: Control
    norm: ControlNorm
    lam: float
    state_bounds: StateBounds | None
    nodal_target: np.ndarray | None  # for pictures and files


def build(statement: Statement) -> Pieces:
    require_choice("control_norm", statement.control_norm, CONTROL_NORMS)
    norm = CONTROL_NORMS[statement.control_norm]
    equation = equation_of(statement)
    if statement.robin is not None and not norm.on_boundary:
        raise InputError("robin", f"needs the control norm l2 or slobodeckij, not {statement.control_norm}")
    if statement.discretisation != "continuous" and statement.control_norm != "l2":
        cause = f"{statement.discretisation} needs the control norm l2, not {statement.control_norm}"
        raise InputError("discretisation", cause)
    norm.check(equation.boundary)
    bounded = statement.state_lower is not None or statement.state_upper is not None
    state_bounds = StateBounds(statement, equation) if bounded else None
    control = Control(statement, equation, state_bounds)
    objectives, nodal_target = _objectives(statement, equation)
    return Pieces(equation, objectives, control, norm, statement.lam, state_bounds, nodal_target)


def _objectives(statement: Statement, equation: Equation) -> tuple[list[Objective], np.ndarray | None]:
    objectives: list[Objective] = []
    nodal_target, space = None, equation.state_space
    if statement.objective is not None:
        if statement.observe is not None:
            raise InputError(
                "observe", "does not go with an objective; restrict the objective's own integral"
            )
        if isinstance(statement.objective, str):
            require_choice("objective", statement.objective, OBJECTIVES)
            objectives.append(OBJECTIVES[statement.objective](equation))
        else:
            objectives.append(OwnObjective(statement, equation))
        if statement.target is not None:
            nodal_target = finite_at_nodes(
                "target", with_shape("target", statement.target, space.value_shape), space
            )
    elif statement.target is not None:
        objectives.append(tracking := Tracking(statement, equation))
        nodal_target = tracking.nodal_target
    elif statement.measurements is None:
        raise InputError("target", "is needed, unless there is an objective or there are measurements")
    elif statement.observe is not None:
        raise InputError("observe", "says where the target counts, and there is none")
    if statement.measurements is not None:
        objectives.append(Measurements(statement.measurements, equation))
    return objectives, nodal_target
