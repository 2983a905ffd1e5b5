"""The objectives by name. A new one is a subclass of `Objective`, and a line here."""

from collections.abc import Callable

from ..equations.equation import Equation
from .flow import dissipation, vorticity
from .objective import Objective

OBJECTIVES: dict[str, Callable[[Equation], Objective]] = {"dissipation": dissipation, "vorticity": vorticity}
