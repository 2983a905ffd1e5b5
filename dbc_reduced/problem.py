"""The control problem as the user states it: immutable data, checked on construction."""

import time
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from types import MappingProxyType
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .errors import InputError
from .fem.checks import check_mesh, positive_number, require_mesh, whole_number
from .fem.data import Datum, frozen_datum
from .fem.memory import plain_memory_errors
from .fem.parallel import interrupted_together, on_root
from .fem.quadrature import HIGHEST_DEGREE
from .fem.sensors import Sensors
from .fem.tags import Tag, as_tags
from .fem.tape import private_tape
from .io.sensors import read_sensors
from .model.equations.own import OwnEquation, frozen_reaction
from .model.model import Model, build
from .model.objectives.own import OwnObjective

# The keywords whose value is a datum.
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
class Problem:
    """Find the boundary values g that minimise

        J = ½ ‖u − target‖² + lam/2 ‖g‖²,    subject to lower ≤ g ≤ upper,

    where the state u solves the equation and equals g on the controlled boundary. Pass it to `dbc.solve`.

    A problem cannot be changed, but `dataclasses.replace(problem, lam=1)` makes a variant. A *datum* is a
    number, a UFL expression or a `Function` on the mesh, and for a vector a tuple of those. Its values are
    copied. A *tag* is the name or the number of a part of the mesh; several go in a list.

    Args:
        mesh: A flat Firedrake mesh in 2D or 3D, such as one from `dbc.read_mesh`.

        target: The datum that the state should come close to. With `objective` or `measurements` it is
            optional.
        lam: λ > 0, the weight of the Tikhonov regularisation. A smaller one fits the target more closely,
            with a larger and rougher control.
        control_norm: The norm of g. "h1" and "seminorm" measure its harmonic extension into the domain,
            and "l2" and "slobodeckij" measure it on the boundary.
        observe: Where the target counts: cell tags, a UFL condition, or a weight ≥ 0. By default everywhere.
        objective: It replaces ½ ‖u − target‖². "dissipation" or "vorticity" in a flow, or a function from
            the state to a UFL integral.
        measurements: Sensors, which add ½ Σ weight (u(point) − value)² to J: a CSV file, or an array with
            the rows x, y, (z,) value, (weight).

        lower: A datum, the lower bound of g. It may be −∞ in places. A scalar holds for each component.
        upper: Likewise the upper bound of g.
        state_lower: A datum, the lower bound of a scalar state at each node that is not fixed.
        state_upper: Likewise the upper bound of the state.

        control_on: The tags of the controlled boundary. By default all that is not fixed.
        fixed: Given boundary values, as {tags: datum}. What is neither controlled nor fixed has the
            equation's natural condition: zero flux, or a do-nothing outflow.
        direction: A vector datum. Then g is an amplitude times that vector, and the bounds refer to the
            amplitude.
        robin: ε > 0 in the condition ε ∂ₙu + u = g, which then replaces u = g.

        equation: "poisson" for −div(κ∇u) + b·∇u + c(u) = f, "stokes", "navier-stokes", or a function from
            the state u and the test function v to a residual of your own.
        source: The datum f.
        conductivity: The datum κ > 0. By default 1.
        advection: The vector datum b.
        reaction: The function c, such as `lambda u: 10 * u**3`.
        viscosity: The number ν > 0 of a flow. By default 1.

        discretisation: "continuous" for Lagrange elements. "raviart-thomas" and "interior-penalty" impose
            the boundary values of Poisson's equation weakly.
        degree: That of the elements: 1, 2 or 3. By default 1, and 2 for the velocity of a flow.
        supg: Whether to stabilise the advection by streamline diffusion.
        quadrature_degree: For the integrals that hold the target, the source or a function of your own.
            By default it follows from the data.

    Raises:
        InputError: An argument cannot be used, or does not go with another. The error names it.
    """

    mesh: fd.MeshGeometry
    _: KW_ONLY
    target: Datum | None = None
    lam: float
    lower: Datum | None = None
    upper: Datum | None = None
    source: Datum | None = None
    control_norm: str = "h1"
    robin: float | None = None
    degree: int | None = None
    control_on: Any = None
    fixed: Mapping[Any, Datum] | None = None
    observe: Any = None
    conductivity: Datum | None = None
    objective: str | Callable[..., ufl.Form | float] | None = None
    quadrature_degree: int | None = None
    equation: str | Callable[..., ufl.Form] = "poisson"
    advection: Datum | None = None
    reaction: Callable[..., ufl.core.expr.Expr] | None = None
    supg: bool = False
    viscosity: float | None = None
    direction: Datum | None = None
    state_lower: Datum | None = None
    state_upper: Datum | None = None
    measurements: Any = None
    discretisation: str = "continuous"

    _model: Model = field(init=False, repr=False)
    _coordinates: np.ndarray = field(init=False, repr=False)  # those for which the model was built
    _setup_seconds: float = field(init=False, repr=False)

    @private_tape()
    @plain_memory_errors()
    def __post_init__(self) -> None:
        started = time.perf_counter()
        require_mesh(self.mesh)
        with interrupted_together(self.mesh.comm):
            check_mesh(self.mesh)
            self._normalise_keywords()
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

    def _normalise_keywords(self) -> None:
        """Check each keyword by itself, and replace its value by one that the user cannot change."""
        self._set("lam", positive_number("lam", self.lam))
        self._normalise("degree", lambda name, value: whole_number(name, value, 1, 3))
        self._normalise("quadrature_degree", lambda name, value: whole_number(name, value, 1, HIGHEST_DEGREE))
        self._normalise("robin", positive_number)
        self._normalise("viscosity", positive_number)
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
        object.__setattr__(self, name, value)  # the dataclass is frozen

    def _normalise(self, name: str, check: Callable[[str, Any], object]) -> None:
        value = getattr(self, name)
        if value is not None:
            self._set(name, check(name, value))

    def _datum(self, name: str, value: object) -> Datum:
        return frozen_datum(name, value, self.mesh)

    def _fixed_values(self, name: str, value: object) -> Mapping[tuple[Tag, ...], Datum]:
        if not isinstance(value, Mapping):
            raise InputError(
                name, f"expected a mapping from tags to values, such as {{'left': 0}}, got {value!r}"
            )
        values = {as_tags(name, tags): self._datum(name, datum) for tags, datum in value.items()}
        return MappingProxyType(values)

    def _observed_part(self, name: str, value: object) -> Datum | tuple[Tag, ...]:
        if isinstance(value, ufl.classes.Condition):
            value = ufl.conditional(value, 1.0, 0.0)
        return self._datum(name, value) if isinstance(value, ufl.core.expr.Expr) else as_tags(name, value)

    def _sensors(self, name: str, value: Any) -> Sensors:
        dimension = self.mesh.geometric_dimension
        return on_root(self.mesh.comm, lambda: read_sensors(value, dimension))


def require_problem(problem: object) -> None:
    """Raise an `InputError` unless the argument is a `Problem`."""
    if not isinstance(problem, Problem):
        raise InputError("problem", f"expected a dbc.Problem, got {type(problem).__name__}")


def model_of(problem: Problem) -> Model:
    """Return the problem's model for one solve, on the mesh as it is now: its user may have moved it.

    The result is a copy, so that the problem does not keep the matrices that the solve assembles.
    """
    unmoved = np.array_equal(problem._coordinates, problem.mesh.coordinates.dat.data_ro)
    if not all(problem.mesh.comm.allgather(unmoved)):
        problem = replace(problem)
    return replace(problem._model)


def setup_seconds(problem: Problem) -> float:
    """Return the time that the problem's construction took."""
    return problem._setup_seconds
