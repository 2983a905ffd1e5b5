"""The memory that the saddle-point system needs, so that one which cannot fit is refused at once."""

import math

from ..errors import InputError
from ..fem.memory import available_memory, slenderness_of
from ..model.time.model import AnyModel, TimeModel

# In time, the bytes for each unknown of each step. They are fitted to the peaks in docs/mixed-method.md.
BYTES_OF_MATRICES = 2500
BYTES_PER_FILL = {1: 100, 2: 100, 3: 60}  # by the mesh's dimension
WITH_EXTENSION = 1.4  # the factor for a control norm that adds e and φ to the system


def require_memory(model: AnyModel) -> None:
    """Raise an `InputError` on all ranks if the system and its factors will not fit."""
    if not isinstance(model, TimeModel):
        model.equation.require_memory(saddle=True)
        return
    needed = _bytes_in_time(model)
    available = available_memory(model.comm)
    if needed > available:
        raise InputError(
            "method",
            f"the mixed method solves for {model.grid.steps:,} steps of {model.equation.space.dim():,} "
            f"unknowns at once, which needs about {needed / 1e9:.3g} GB of memory, and there are "
            f"{available / 1e9:.3g} GB; take fewer steps, use a coarser mesh, or use the reduced method",
        )


def _bytes_in_time(model: TimeModel) -> float:
    """Estimate the peak memory. The system is that of a grid with the time as one more dimension."""
    space = model.equation.state_space
    dimension = space.mesh().geometric_dimension
    nodes = space.dim() / space.block_size
    width = max(nodes ** (1 / dimension) / slenderness_of(space), 1)
    sides = [model.grid.steps, nodes / width ** (dimension - 1), *[width] * (dimension - 1)]
    per_node = model.equation.space.dim() / nodes
    fill = per_node * _fill_per_node(sides)
    unknowns = model.grid.steps * model.equation.space.dim()
    needed = unknowns * (BYTES_OF_MATRICES + BYTES_PER_FILL[dimension] * fill)
    return needed if model.norm.on_boundary else WITH_EXTENSION * needed


def _fill_per_node(sides: list[float]) -> float:
    """The fill of nested dissection (George, SIAM J. Numer. Anal. 10, 1973) on a box, up to a factor.

    Each box is cut across its longest side, and the nodes of the cut make a dense block of the factors.
    """
    longest, *others = sorted(sides, reverse=True)
    if longest <= 1:
        return 0.0
    return math.prod(others) / longest + _fill_per_node([max(longest / 2, 1), *others])
