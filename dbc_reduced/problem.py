"""The control problem: immutable data, checked on construction."""

import time
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from types import MappingProxyType
from typing import Any

import ufl

from .domain.data import Datum, check_mesh, frozen_datum, positive_number, whole_number
from .domain.tags import as_tags
from .errors import InputError, require_choice
from .isolation import private_tape
from .model.discretisation import Discretisation
from .model.norms import CONTROL_NORMS


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ½‖u − target‖² + lam/2 ‖g‖² over lower ≤ g ≤ upper, where −div(κ∇u) = source, u = g on Γ.

    A datum is a number, a UFL expression or a `Function` on `mesh`; its values are copied.
    `dataclasses.replace(problem, lam=1)` makes a variant.

    Args:
        control_norm: "h1", "seminorm", "l2" or "slobodeckij".
        robin: ε in ε ∂ₙu + u = g, which then replaces u = g.
        degree: 1, 2 or 3.
        control_on: tags of the controlled boundary; by default all that is not fixed.
        fixed: {tags: datum}, the given boundary values. What is left has zero flux.
        observe: where the target counts: cell tags, a UFL condition or a weight.
        conductivity: the datum κ > 0.
        objective: a function from the state to a UFL functional, in place of ½‖u − target‖².
        quadrature_degree: of the integrals that hold the target, the source or the objective.
    """

    mesh: Any
    _: KW_ONLY
    target: Datum | None = None
    lam: float
    lower: Datum | None = None
    upper: Datum | None = None
    source: Datum | None = None
    control_norm: str = "h1"
    robin: float | None = None
    degree: int = 1
    control_on: Any = None
    fixed: Mapping[Any, Datum] | None = None
    observe: Any = None
    conductivity: Datum | None = None
    objective: Callable[[Any], Any] | None = None
    quadrature_degree: int | None = None
    _discrete: Discretisation = field(init=False, repr=False)
    _setup_seconds: float = field(init=False, repr=False)

    @private_tape()
    def __post_init__(self) -> None:
        started = time.perf_counter()
        check_mesh(self.mesh)
        self._check_combination()
        self._normalise("lam", positive_number, optional=False)
        self._normalise("degree", lambda name, value: whole_number(name, value, 1, 3), optional=False)
        self._normalise("robin", positive_number)
        self._normalise("quadrature_degree", lambda name, value: whole_number(name, value, 1, 30))
        for name in ("target", "lower", "upper", "source", "conductivity"):
            self._normalise(name, self._datum)
        self._normalise("control_on", as_tags)
        self._normalise("fixed", self._fixed_values)
        self._normalise("observe", self._observed_part)
        object.__setattr__(self, "_discrete", Discretisation(self))
        if self._discrete.objective is not None:
            object.__setattr__(self, "objective", self._discrete.objective)
        object.__setattr__(self, "_setup_seconds", time.perf_counter() - started)

    def _check_combination(self) -> None:
        require_choice("control_norm", self.control_norm, CONTROL_NORMS)
        norm = CONTROL_NORMS[self.control_norm]
        if self.target is None and self.objective is None:
            raise InputError("target", "is needed, unless there is an objective")
        if self.objective is not None and self.observe is not None:
            raise InputError(
                "observe", "does not go with an objective; restrict the objective's own integral"
            )
        if self.robin is not None and not norm.on_boundary:
            raise InputError("robin", f"needs the control norm l2 or slobodeckij, not {self.control_norm}")
        if norm.dense and self.mesh.geometric_dimension != 2:
            raise InputError("control_norm", f"{self.control_norm} is offered in 2D only")

    def _normalise(self, name: str, check: Callable[[str, Any], Any], optional: bool = True) -> None:
        value = getattr(self, name)
        if value is not None or not optional:
            object.__setattr__(self, name, check(name, value))

    def _datum(self, name: str, value: Datum) -> Datum:
        return frozen_datum(name, value, self.mesh)

    def _fixed_values(self, name: str, value: Any) -> Mapping[Any, Datum]:
        if not isinstance(value, Mapping):
            raise InputError(
                name, f"expected a mapping from tags to values, such as {{'left': 0}}, got {value!r}"
            )
        return MappingProxyType(
            {as_tags(name, tags): self._datum(name, datum) for tags, datum in value.items()}
        )

    def _observed_part(self, name: str, value: Any) -> Any:
        if isinstance(value, ufl.classes.Condition):
            value = ufl.conditional(value, 1.0, 0.0)
        return self._datum(name, value) if isinstance(value, ufl.core.expr.Expr) else as_tags(name, value)


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError("problem", f"expected a dbc.Problem, got {type(problem).__name__}")
