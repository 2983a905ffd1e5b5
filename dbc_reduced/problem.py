"""The control problem: immutable data, checked on construction."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any

import numpy as np
import ufl

from .errors import InputError
from .fem.checks import check_mesh, positive_number, whole_number
from .fem.data import Datum, frozen_datum
from .fem.parallel import on_root
from .fem.sensors import Sensors
from .fem.tags import Tag, as_tags
from .fem.tape import private_tape
from .io.sensors import read_sensors
from .model.equations.own import OwnEquation, frozen_reaction
from .model.model import Model, build
from .model.objectives.own import OwnObjective
from .model.statement import Statement

DATA = (
    "target",
    "lower",
    "upper",
    "source",
    "conductivity",
    "advection",
    "direction",
    "state_lower",
    "state_upper",
)


@dataclass(frozen=True, eq=False)
class Problem(Statement):
    """Minimise ½‖u − target‖² + lam/2 ‖g‖² over lower ≤ g ≤ upper, where the state u is g on Γ.

    A datum is a number, a UFL expression or a `Function` on `mesh`, or for a vector a tuple of those; its
    values are copied. `dataclasses.replace(problem, lam=1)` makes a variant.

    Args:
        equation: "poisson", "stokes", "navier-stokes", or a function (u, v) → your own residual.
        conductivity, advection, reaction, source: κ, b, c(u) and f in −div(κ∇u) + b·∇u + c(u) = f.
        supg: stabilise the advection by streamline diffusion.
        viscosity: of a flow; 1 by default.
        discretisation: "continuous", "raviart-thomas" or "interior-penalty".
        degree: 1 (default), 2 or 3; in a flow that of the velocity, and 2 by default.
        control_on: tags of the controlled boundary; by default all that is not fixed.
        fixed: {tags: datum}, the given boundary values. What is left has zero flux.
        direction: a vector; the control is then one amplitude per node, along it.
        control_norm: "h1", "seminorm", "l2" or "slobodeckij".
        robin: ε in ε ∂ₙu + u = g, which then replaces u = g.
        state_lower, state_upper: bounds on the state, at each node that is not fixed.
        observe: where the target counts: cell tags, a UFL condition or a weight.
        objective: "dissipation", "vorticity" or a function of the state, in place of ½‖u − target‖².
        measurements: a CSV file or an array of rows x, y, (z,) value, (weight).
        quadrature_degree: of the integrals that hold the target, the source, or a function of your own.
    """

    _model: Model = field(init=False, repr=False)
    _coordinates: np.ndarray = field(init=False, repr=False)
    _setup_seconds: float = field(init=False, repr=False)

    @private_tape()
    def __post_init__(self) -> None:
        started = time.perf_counter()
        check_mesh(self.mesh)
        self._check_keywords()
        model = build(self)
        self._set("degree", model.equation.rules.degree)
        # Frozen functions stand for the user's own, so that a variant has the same data.
        if isinstance(model.equation, OwnEquation):
            self._set("equation", model.equation.function)
        if isinstance(model.objectives[0], OwnObjective):
            self._set("objective", model.objectives[0])
        self._set("_model", model)
        self._set("_coordinates", self.mesh.coordinates.dat.data_ro.copy())
        self._set("_setup_seconds", time.perf_counter() - started)

    def _check_keywords(self) -> None:
        self._set("lam", positive_number("lam", self.lam))
        self._normalise("degree", lambda name, value: whole_number(name, value, 1, 3))
        self._normalise("quadrature_degree", lambda name, value: whole_number(name, value, 1, 30))
        for name in ("robin", "viscosity"):
            self._normalise(name, positive_number)
        for name in DATA:
            self._normalise(name, self._datum)
        if not isinstance(self.supg, bool | np.bool_):
            raise InputError("supg", f"must be True or False, got {self.supg!r}")
        self._set("supg", bool(self.supg))
        self._normalise("reaction", lambda _, value: frozen_reaction(value, self.mesh, self.degree or 1))
        self._normalise("control_on", as_tags)
        self._normalise("fixed", self._fixed_values)
        self._normalise("observe", self._observed_part)
        self._normalise("measurements", self._sensors)

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _normalise(self, name: str, check: Callable[[str, Any], object]) -> None:
        if (value := getattr(self, name)) is not None:
            self._set(name, check(name, value))

    def _datum(self, name: str, value: object) -> Datum:
        return frozen_datum(name, value, self.mesh)

    def _fixed_values(self, name: str, value: object) -> Mapping[tuple[Tag, ...], Datum]:
        if not isinstance(value, Mapping):
            raise InputError(
                name, f"expected a mapping from tags to values, such as {{'left': 0}}, got {value!r}"
            )
        return MappingProxyType(
            {as_tags(name, tags): self._datum(name, datum) for tags, datum in value.items()}
        )

    def _observed_part(self, name: str, value: object) -> Datum | tuple[Tag, ...]:
        if isinstance(value, ufl.classes.Condition):
            value = ufl.conditional(value, 1.0, 0.0)
        return self._datum(name, value) if isinstance(value, ufl.core.expr.Expr) else as_tags(name, value)

    def _sensors(self, name: str, value: Any) -> Sensors:
        dimension = self.mesh.geometric_dimension
        return on_root(self.mesh.comm, lambda: read_sensors(value, dimension))


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError("problem", f"expected a dbc.Problem, got {type(problem).__name__}")


def model_of(problem: Problem) -> Model:
    """On the mesh as it is now: its user may have moved it."""
    unmoved = np.array_equal(problem._coordinates, problem.mesh.coordinates.dat.data_ro)
    return replace((problem if all(problem.mesh.comm.allgather(unmoved)) else replace(problem))._model)


def setup_seconds(problem: Problem) -> float:
    return problem._setup_seconds
