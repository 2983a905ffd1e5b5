"""The control problem as the user states it: immutable data, checked on construction."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from time import perf_counter
from types import MappingProxyType
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .errors import InputError
from .fem.checks import check_mesh, positive_number, require_mesh, whole_number
from .fem.clock import time_functions_in
from .fem.data import Datum, frozen_datum
from .fem.memory import plain_memory_errors
from .fem.parallel import interrupted_together, on_root
from .fem.quadrature import HIGHEST_DEGREE
from .fem.regions import by_region
from .fem.sensors import Sensors
from .fem.tags import Tag, as_tags
from .fem.tape import private_tape
from .io.sensors import read_sensors
from .model.actuators import frozen_actuators, frozen_amplitudes
from .model.control import NAMED_DIRECTIONS
from .model.equations.own import OwnEquation, frozen_reaction
from .model.model import Model, build
from .model.objectives.own import OwnObjective
from .model.reference import FIXED
from .model.time.building import build_in_time
from .model.time.grid import Grid, Time, with_logged_defaults
from .model.time.model import TimeModel
from .solution import Solution

AUTO = "auto"  # the value of `lam` that leaves it to the measurements
# The keywords whose value is a datum.
DATA = (
    "target",
    "advection",
    "state_lower",
    "state_upper",
)
TIMELESS = ("conductivity", "actuators", "capacity")  # the data that cannot hold t
ON_THE_CONTROL = ("fixed", "lower", "upper", "state_lower", "state_upper", "reference", "direction")


@dataclass(frozen=True, eq=False)
class Problem:
    """Find the boundary values g that minimise

        J = ½ ‖u − target‖² + lam/2 ‖g − reference‖²,    subject to lower ≤ g ≤ upper,

    where the state u solves the equation and equals g on the controlled boundary. Pass it to `dbc.solve`.

    A problem cannot be changed, but `dataclasses.replace(problem, lam=1)` makes a variant. A *datum* is a
    number, a UFL expression or a `Function` on the mesh, and for a vector a tuple of those. Its values are
    copied. A *tag* is the name or the number of a part of the mesh; several go in a list.

    Args:
        mesh: A flat Firedrake mesh in 1D, 2D or 3D, such as one from `dbc.read_mesh`.

        target: The datum that the state should come close to. With `objective`, `measurements` or a
            bound on the state it is optional.
        lam: λ > 0, the weight of the Tikhonov regularisation. A smaller one fits the target more closely,
            with a larger and rougher control. "auto" chooses it from the measurements: by the discrepancy
            principle if `noise` is given, and else by generalised cross-validation.
        reference: The datum towards which the regularisation pulls g; by default 0. "fixed" stands for the
            fixed values, extended through the domain. Set it wherever the zero of the scale is arbitrary.
        control_norm: The norm of g. "h1" and "seminorm" measure its harmonic extension into the domain,
            and "l2" and "slobodeckij" measure it on the boundary.
        observe: Where the target counts: cell tags, a UFL condition, or a weight ≥ 0. By default everywhere.
        objective: It replaces ½ ‖u − target‖². "dissipation", "vorticity" or "drag" in a flow, or a
            function from the state, or from a flow's velocity and pressure, to a UFL integral.
        measurements: Sensors, which add ½ Σ weight (u(point) − value)² to J: a CSV file, or an array with
            the rows x, (y, (z,)) value, (weight).
        noise: σ > 0, the standard deviation of a reading of weight 1. It gives the amplitudes error bars.

        lower: A datum, the lower bound of g. It may be −∞ in places. A scalar holds for each component.
            With actuators it bounds their amplitudes: one number for all, or one for each.
        upper: Likewise the upper bound of g.
        state_lower: A datum, the lower bound of a scalar state at each node that is not fixed.
        state_upper: Likewise the upper bound of the state.

        control_on: The tags of the controlled boundary. By default all that is neither fixed nor a wall.
        actuators: Pairs (tags, shape). Then g = Σ amplitude·shape, on those parts, and the amplitudes are
            the unknowns. A shape is a datum, and may hold the mesh's `FacetNormal`, which points outwards.
        fixed: Given boundary values, as {tags: datum}. What is neither controlled nor fixed has the
            equation's natural condition: zero flux, or a do-nothing outflow.
        convection: Walls with κ∂ₙu + h (u − u∞) = 0, as {tags: (h, u∞)}.
        flux: Walls with κ∂ₙu = q, as {tags: q}. A positive q flows in.
        direction: A vector datum, "normal" (into the domain) or, in 2D, "tangent". Then g is an amplitude
            times that vector, and the bounds refer to the amplitude.
        zero_net_flux: Whether the control of an open flow must have ∫ g·n = 0.
        robin: ε > 0 in the condition ε ∂ₙu + u = g, which then replaces u = g.

        equation: "poisson" for −div(κ∇u) + b·∇u + c(u) = f, "stokes", "navier-stokes", or a function from
            the state u and the test function v to a residual of your own.
        source: The datum f, or {cell tags: datum} with no source elsewhere.
        conductivity: The datum κ > 0, or {cell tags: datum} for all cells. By default 1.
        advection: The vector datum b.
        reaction: The function c, such as `lambda u: 10 * u**3`.
        viscosity: The number ν > 0 of a flow. By default 1.

        time: A `dbc.Time` makes the problem time-dependent. Its data may then hold the symbol `dbc.t`, all
            but the conductivity, the capacity and the shapes of actuators.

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
    lam: float | str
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
    reference: Datum | str | None = None
    convection: Mapping[Any, tuple[Datum, Datum]] | None = None
    flux: Mapping[Any, Datum] | None = None
    actuators: Sequence[tuple[Any, Datum]] | None = None
    zero_net_flux: bool = False
    time: Time | None = None
    noise: float | None = None

    _model: Model | TimeModel = field(init=False, repr=False)
    _coordinates: np.ndarray = field(init=False, repr=False)  # those for which the model was built
    _setup_seconds: float = field(init=False, repr=False)

    @private_tape()
    @plain_memory_errors()
    def __post_init__(self) -> None:
        started = perf_counter()
        require_mesh(self.mesh)
        with interrupted_together(self.mesh.comm):
            check_mesh(self.mesh)
            self._normalise_keywords()
            self._check_times()
            model = build(self) if self.time is None else build_in_time(self)
        self._set("degree", model.equation.rules.degree)
        # Frozen functions stand for the user's own, so that a variant has the same data.
        if isinstance(model.equation, OwnEquation):
            self._set("equation", model.equation.function)
        if isinstance(model.objectives[0], OwnObjective):
            self._set("objective", model.objectives[0])
        self._check_times()  # now in those functions too
        self._set("_model", model)
        self._set("_coordinates", self.mesh.coordinates.dat.data_ro.copy())
        self._set("_setup_seconds", perf_counter() - started)

    def _normalise_keywords(self) -> None:
        """Check each keyword by itself, and replace its value by one that the user cannot change."""
        if not (isinstance(self.lam, str) and self.lam == AUTO):
            self._set("lam", positive_number("lam", self.lam))
        self._normalise("noise", positive_number)
        if self.measurements is None and self.lam == AUTO:
            raise InputError("lam", "auto needs measurements, whose misfit tells λ; without them, use sweep")
        if self.measurements is None and self.noise is not None:
            raise InputError("noise", "is that of the measurements, and there are none")
        self._normalise("degree", lambda name, value: whole_number(name, value, 1, 3))
        self._normalise("quadrature_degree", lambda name, value: whole_number(name, value, 1, HIGHEST_DEGREE))
        self._normalise("robin", positive_number)
        self._normalise("viscosity", positive_number)
        for name in DATA:
            self._normalise(name, self._datum)
        for name in ("supg", "zero_net_flux"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(name, f"must be True or False, got {getattr(self, name)!r}")
            self._set(name, bool(getattr(self, name)))
        self._normalise("actuators", lambda _, value: frozen_actuators(value, self.mesh))
        self._normalise("lower", self._bound)
        self._normalise("upper", self._bound)
        self._normalise("source", self._datum_by_region)
        self._normalise("conductivity", self._datum_by_region)
        self._normalise("direction", lambda name, value: self._datum_or_word(name, value, NAMED_DIRECTIONS))
        self._normalise("reference", lambda name, value: self._datum_or_word(name, value, [FIXED]))
        self._normalise("convection", lambda name, value: self._by_part(name, value, self._pair, "(50, 295)"))
        self._normalise("flux", lambda name, value: self._by_part(name, value, self._datum, "1000"))
        self._normalise("reaction", lambda _, value: frozen_reaction(value, self.mesh, self.degree or 1))
        self._normalise("control_on", as_tags)
        self._normalise("fixed", lambda name, value: self._by_part(name, value, self._datum, "0"))
        self._normalise("observe", self._observed_part)
        self._normalise("time", self._time)
        self._normalise("measurements", self._sensors)
        logged_times = getattr(self.measurements, "logged_times", None)
        if self.time is not None and logged_times is not None:
            self._set("time", with_logged_defaults(self.time, logged_times))

    def _check_times(self) -> None:
        """Raise if a keyword holds `t` where it cannot, or holds readings that do not cover its levels."""
        keywords = {each.name: getattr(self, each.name) for each in fields(self) if each.init}
        if self.time is not None:
            keywords |= vars(self.time)
        for name, value in keywords.items():
            for function in sorted(time_functions_in(value), key=str):
                if self.time is None:
                    raise InputError(
                        name, f"holds {function}, but the problem is steady; give it an end time"
                    )
                if name in TIMELESS:
                    raise InputError(name, f"holds {function}, but cannot depend on the time")
                function.require_defined(name, _first_and_last_time(name, Grid.of(self.time)))

    def _time(self, name: str, value: object) -> Time:
        if not isinstance(value, Time):
            raise InputError(name, f"expected a dbc.Time, such as dbc.Time(end=1, steps=50), got {value!r}")
        initial = value.initial_state
        final = value.final_target
        return replace(
            value,
            initial_state=initial if isinstance(initial, Solution) else self._datum("initial_state", initial),
            capacity=self._datum_by_region("capacity", value.capacity),
            final_target=None if final is None else self._datum("final_target", final),
        )

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)  # the dataclass is frozen

    def _normalise(self, name: str, check: Callable[[str, Any], object]) -> None:
        value = getattr(self, name)
        if value is not None:
            self._set(name, check(name, value))

    def _datum(self, name: str, value: object) -> Datum:
        return frozen_datum(name, value, self.mesh)

    def _bound(self, name: str, value: object) -> Datum | tuple[Datum, ...]:
        if self.actuators is None:
            return self._datum(name, value)
        return frozen_amplitudes(name, value, len(self.actuators), self.mesh)

    def _datum_by_region(self, name: str, value: object) -> Datum:
        if isinstance(value, Mapping):
            return by_region(name, value, self.mesh, everywhere=name != "source")
        return self._datum(name, value)

    def _datum_or_word(self, name: str, value: object, words: Sequence[str]) -> Datum | str:
        if not isinstance(value, str):
            return self._datum(name, value)
        if value not in words:
            raise InputError(name, f"expected a datum or {' or '.join(map(repr, words))}, got {value!r}")
        return value

    def _pair(self, name: str, value: object) -> tuple[Datum, Datum]:
        is_vector = isinstance(value, ufl.core.expr.Expr) and value.ufl_shape == (2,)
        if not (is_vector or (isinstance(value, list | tuple) and len(value) == 2)):
            raise InputError(name, f"expected a transfer coefficient and an ambient value, got {value!r}")
        pair: Any = value
        return self._datum(name, pair[0]), self._datum(name, pair[1])

    def _by_part(
        self, name: str, value: object, entry: Callable[[str, Any], object], example: str
    ) -> Mapping[tuple[Tag, ...], object]:
        if not isinstance(value, Mapping):
            expected = f"a mapping from tags to values, such as {{'left': {example}}}"
            raise InputError(name, f"expected {expected}, got {value!r}")
        return MappingProxyType({as_tags(name, tags): entry(name, given) for tags, given in value.items()})

    def _observed_part(self, name: str, value: object) -> Datum | tuple[Tag, ...]:
        if isinstance(value, ufl.classes.Condition):
            value = ufl.conditional(value, 1.0, 0.0)
        return self._datum(name, value) if isinstance(value, ufl.core.expr.Expr) else as_tags(name, value)

    def _sensors(self, name: str, value: Any) -> Sensors:
        dimension = self.mesh.geometric_dimension
        return on_root(self.mesh.comm, lambda: read_sensors(value, dimension, timed=self.time is not None))


def _first_and_last_time(keyword: str, grid: Grid) -> np.ndarray:
    """Of those at which the scheme uses a keyword's value."""
    if keyword in ("initial_state", "final_target"):
        return np.array([0.0 if keyword == "initial_state" else grid.end])
    return np.array([grid.tau if grid.theta == 1 or keyword in ON_THE_CONTROL else 0.0, grid.end])


def require_problem(problem: object) -> None:
    """Raise an `InputError` unless the argument is a `Problem`."""
    if not isinstance(problem, Problem):
        raise InputError("problem", f"expected a dbc.Problem, got {type(problem).__name__}")


def model_of(problem: Problem) -> Model | TimeModel:
    """Return the problem's model for one solve, on the mesh as it is now: its user may have moved it.

    The result is a copy, so that the problem does not keep the matrices that the solve assembles.
    """
    unmoved = np.array_equal(problem._coordinates, problem.mesh.coordinates.dat.data_ro)
    if not all(problem.mesh.comm.allgather(unmoved)):
        problem = replace(problem)
    return problem._model.fresh()


def setup_seconds(problem: Problem) -> float:
    """Return the time that the problem's construction took."""
    return problem._setup_seconds
