"""Seeded random problems that combine features at engineers' scales, and their trial by the dense reference.

    outcome = trial(hard_case(seed), method="reduced")
    assert not outcome.wrong, outcome

The meshes are small. The data are Functions and Parameters in a few forms, so the cases share their kernels.
The seeds from 10,000 on are a second family, with a reference, walls, actuators, zero net flux or no target.
"""

import time
import warnings
from dataclasses import dataclass, replace
from functools import cache

import firedrake as fd
import numpy as np
from dense_reference import DenseProblem, NoMinimum, Undetermined, optimum, state_for
from helpers import moved
from scipy import linalg

import dbc_reduced as dbc
from dbc_reduced.fem.workarounds import Parameter

PROMISE = 1e-6  # the error of a converged state at the default tolerance
SECOND_FAMILY = 10_000  # its first seed
GRAVITY = 9.81
CONDUCTIVITIES = {"unit": 1.0, "steel": 45.0, "water": 0.6, "air": 0.026}  # W/(m K)
FLUIDS = {"unit": 1.0, "oil": 1e-4, "water": 1e-6, "air": 1.5e-5}  # kinematic viscosity in m²/s
LENGTHS = (1.0, 1.0, 1.0, 1e-3, 0.05, 30.0, 1e3)  # m
LEVELS = ((0.0, 1.0), (0.0, 1.0), (300.0, 1.0), (300.0, 0.01), (293.0, 50.0), (0.0, 1e-6), (1e5, 100.0))

# The terms beside the Laplacian, the degree and the dimension. Each entry costs its own kernels.
SCALAR_FORMS = (
    ("", 1, 2),
    ("", 1, 2),
    ("", 2, 2),
    ("conduction", 1, 2),
    ("conduction", 1, 2),
    ("conduction", 1, 3),
    ("conduction robin", 1, 2),
    ("conduction advection", 1, 2),
    ("conduction advection supg", 1, 2),
    ("conduction strong", 1, 2),
    ("conduction strong", 1, 2),
    ("conduction resonant", 1, 2),
    ("conduction resonant", 1, 2),
    ("conduction cubic", 1, 2),
    ("conduction bistable", 1, 2),
    ("conduction advection supg strong robin", 2, 2),
)


@dataclass(frozen=True)
class Case:
    """A warm start solves first with `warm_lam`. `options` are those of `dbc.solve`."""

    seed: int
    problem: dbc.Problem
    features: str
    options: dict
    warm_lam: float | None

    @property
    def allowed_error(self):
        return max(PROMISE, 100 * self.options.get("tol", 0))


@dataclass(frozen=True)
class Outcome:
    """`solution` is None if the solve raised, and `error` if there is no reference. `remark` says why."""

    case: Case
    solution: dbc.Solution | None
    seconds: float
    error: float | None
    remark: str

    @property
    def converged(self):
        return self.solution is not None and self.solution.converged

    @property
    def wrong(self):
        """Marked converged, but farther from the optimum than promised."""
        return self.converged and self.error is not None and not self.error <= self.case.allowed_error

    def __str__(self):
        verdict = "WRONG" if self.wrong else "converged" if self.converged else "NOT CONVERGED"
        parts = [
            f"{self.case.seed:4d} {verdict}",
            "no reference" if self.error is None else f"error {self.error:.1e}",
        ]
        if self.solution is not None:
            parts += [f"residual {self.solution.residual:.1e}", f"{self.solution.pde_solves} solves"]
        parts += [f"{self.seconds:.2f} s", self.case.features]
        if self.solution is not None:
            parts.append(self.solution.message)
        return " | ".join(filter(None, [*parts, self.remark]))


@cache
def box(cells, dimension, length, shape):
    """A square or cube with this side, which may be made `thin`, or `graded` towards one corner."""
    mesh = dbc.read_mesh(f"{'square' if dimension == 2 else 'cube'}:{cells}")

    def mapping(*axes):
        if shape == "graded":
            axes = [x * (0.25 + 0.75 * x) for x in axes]
        if shape == "thin":
            axes = [*axes[:-1], axes[-1] / 8]
        return [length * x for x in axes]

    return moved(mesh, mapping)


@cache
def node_places(mesh, family, degree):
    """In the unit box."""
    space = fd.VectorFunctionSpace(mesh, family, degree)
    places = fd.Function(space).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
    return places / mesh.coordinates.dat.data_ro.max(axis=0)


class Draw:
    """Draws one case. `features` describes what was drawn, and `keywords` are those of the problem."""

    def __init__(self, seed):
        self.random = np.random.default_rng([seed, 1])
        self.features = []
        self.keywords = {}

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def chance(self, probability):
        return self.random.random() < probability

    def power(self, least, most):
        return 10 ** self.random.uniform(least, most)

    def set(self, feature, **keywords):
        self.features.append(feature)
        self.keywords |= keywords

    def choose_mesh(self, cells, dimension):
        self.dimension = dimension
        self.length = self.pick(*LENGTHS)
        shape = self.pick("regular", "regular", "regular", "graded", "thin")
        self.mesh = box(cells, dimension, self.length, shape)
        self.extent = self.mesh.coordinates.dat.data_ro.max(axis=0)
        self.set(f"{dimension}D {shape}:{cells} L={self.length:g}")

    def waves(self, places):
        """A smooth function of size about 1, at places in the unit box."""
        numbers = 3 * self.random.normal(size=(self.dimension, 3))
        phases = self.random.uniform(0, 2 * np.pi, 3)
        return np.sin(places @ numbers + phases) @ self.random.normal(size=3) / 2

    def field(self, scale, offset=0.0, family="CG", degree=1):
        function = fd.Function(fd.FunctionSpace(self.mesh, family, degree))
        function.dat.data[:] = offset + scale * self.waves(node_places(self.mesh, family, degree))
        return function

    def vector(self, scale, offset=0.0, degree=1):
        function = fd.Function(fd.VectorFunctionSpace(self.mesh, "CG", degree))
        places = node_places(self.mesh, "CG", degree)
        components = [self.waves(places) for _ in range(self.dimension)]
        function.dat.data[:] = offset + scale * np.column_stack(components)
        return function

    def choose_lam(self, least, natural):
        """Mostly in the problem's own units, where `natural` balances the two parts of the cost."""
        lam = self.power(least, 1)
        if self.chance(0.7):
            lam = max(lam * natural, min(1e-14, 1e-8 * natural))
        self.set(f"{self.keywords['control_norm']} lam={lam:.0e}", lam=lam)

    def norm_size(self):
        """‖g‖² for a control of size 1."""
        powers = {"h1": (0, -2), "seminorm": (-2,), "l2": (-1,)}[self.keywords["control_norm"]]
        return sum(self.length ** (self.dimension + power) for power in powers)

    def choose_bounds(self, level, amplitude):
        """The constant control `level` meets them."""
        reach = amplitude * self.pick(0.5, 0.5, 2, 100)
        lower = level - reach * self.random.uniform(0.05, 1)
        upper = level + reach * self.random.uniform(0.05, 1)
        kind = self.pick("", "", "lower", "upper", "both", "both")
        if kind in ("lower", "both"):
            self.set("lower", lower=lower)
        if kind in ("upper", "both"):
            self.set("upper", upper=upper)

    def choose_actuators(self, actuators, feasible, spread):
        """They replace the nodal control, each with a shape of another size.

        The amplitudes `feasible` of the given shapes meet the bounds, which are about `spread` away.
        """
        for keyword in ("control_on", "direction", "lower", "upper"):
            self.keywords.pop(keyword, None)
        self.features = [
            name for name in self.features if not name.startswith(("lower", "upper", "direction"))
        ]
        sizes = np.array([self.pick(1, 1, 1e-3, 50) for _ in actuators])
        for (_, shape), size in zip(actuators, sizes, strict=True):
            shape.dat.data[:] *= size
        self.set(f"{len(actuators)} actuators", actuators=actuators)
        for name, sign in (("lower", -1), ("upper", 1)):
            if self.chance(0.5):
                reach = spread * self.pick(0.2, 0.5, 2, 100) * self.random.uniform(0.05, 1, len(sizes))
                self.set(name, **{name: tuple((feasible + sign * reach) / sizes)})

    def problem(self):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return dbc.Problem(self.mesh, **self.keywords)


class ScalarDraw(Draw):
    """The state is about `level` ± `amplitude`."""

    forms = SCALAR_FORMS

    def draw(self):
        terms, degree, dimension = self.pick(*self.forms)
        self.terms = terms.split()
        cells = 3 if dimension == 3 else self.pick(3, 5) if degree == 2 else self.pick(4, 7, 10, 16)
        self.choose_mesh(cells, dimension)
        self.level, self.amplitude = self.pick(*LEVELS)
        self.set(f"P{degree} u={self.level:g}±{self.amplitude:g}", degree=degree)
        self.keywords["control_norm"] = self.pick("h1", "seminorm", "l2")
        self.choose_parts()
        if "conduction" in self.terms:
            self.choose_equation()
        self.choose_objective()
        self.choose_bounds(self.level, self.amplitude)
        if "bistable" not in self.terms and self.chance(0.3):
            self.choose_state_bounds()

    def choose_parts(self):
        kind = self.pick("all", "all", "all", "two sides", "one side", "one fixed")
        wall = self.level + self.amplitude * self.random.uniform(-0.5, 0.5)
        if kind == "two sides":
            self.set(kind, control_on="left,top")
        elif kind == "one side":
            self.set(kind, control_on="bottom", fixed={"top": wall})
        elif kind == "one fixed":
            self.set(kind, fixed={"right": wall})

    def choose_equation(self):
        material = self.pick(*CONDUCTIVITIES)
        kappa = CONDUCTIVITIES[material]
        conductivity = self.field(1, family="DG", degree=0)
        contrast = self.pick(1, 1, 1, 5, 45 / 0.026)  # steel in air
        conductivity.dat.data[:] = np.where(conductivity.dat.data_ro > 0.3, contrast * kappa, kappa)
        rate = kappa / self.length**2
        strength = rate * self.amplitude * self.pick(0, 1, 5, 20)
        source = self.field(strength, self.pick(0, 1, -1) * strength)
        self.set(f"{material} contrast={contrast:.0f}", conductivity=conductivity, source=source)
        if "robin" in self.terms:
            self.set("robin", robin=self.length * self.power(-4, 1), control_norm="l2")
        if "advection" in self.terms:
            peclet = self.power(0, 4 if "supg" in self.terms else 2)
            speed = peclet * kappa / self.length
            velocity = self.vector(speed * self.pick(0, 0.3), speed * self.random.normal(size=self.dimension))
            self.set(f"Pe={peclet:.0f}", advection=velocity)
        if "supg" in self.terms:
            self.set("supg", supg=True)
        self.choose_reaction(rate)

    def choose_reaction(self, rate):
        """About the ambient value `level`. `rate` is that of diffusion across the domain."""
        ambient = Parameter(self.level)
        if "strong" in self.terms:
            strength = self.power(1, 3.3)
            linear = Parameter(strength * rate)
            self.set(f"reaction={strength:.0f}", reaction=lambda u: linear * (u - ambient))
        if "resonant" in self.terms:
            detuning = self.pick(-1, 1) * self.power(-5, -1)
            linear = Parameter(-self.eigenvalues()[self.pick(0, 0, 1, 3, 6)] * (1 + detuning))
            self.set(f"resonance{detuning:+.0e}", reaction=lambda u: linear * (u - ambient))
        if "cubic" in self.terms or "bistable" in self.terms:
            strength = self.power(0, 2)
            cubic = Parameter(strength * rate / self.amplitude**2)
            linear = Parameter(-strength * rate if "bistable" in self.terms else 0.0)
            self.set(
                f"{self.terms[-1]}={strength:.0f}",
                reaction=lambda u: cubic * (u - ambient) ** 3 + linear * (u - ambient),
            )

    def eigenvalues(self):
        """Of the diffusion operator, with the boundary conditions of the state."""
        dense = DenseProblem(dbc.Problem(self.mesh, **self.keywords, target=0, lam=1))
        free = np.ix_(dense.free, dense.free)
        stiffness = dense.equation.jacobian(np.zeros(dense.equation.size)).toarray()
        mass = (dense.mass.matrix.T @ dense.mass.matrix).toarray()
        return linalg.eigvalsh(stiffness[free].astype(float), mass[free].astype(float))

    def choose_objective(self):
        kind = self.pick("target", "target", "observe", "sensors", "sensors", "sensors")
        if kind == "sensors":
            self.choose_sensors()
            self.choose_lam(-14, 1 / self.norm_size())
            return
        self.set(kind, target=self.field(self.amplitude, self.level))
        if kind == "observe":
            weight = self.field(1, family="DG", degree=0)
            distance = abs(node_places(self.mesh, "DG", 0) - 0.5).max(axis=1)
            weight.dat.data[:] = self.pick(
                distance < 0.26, weight.dat.data_ro > np.median(weight.dat.data_ro)
            )
            self.keywords["observe"] = weight
        self.choose_lam(-9, self.length**self.dimension / self.norm_size())

    def choose_sensors(self):
        count = self.pick(1, 3, 5, 10, 20, 40, 40, 150)
        margin = self.pick(0.02, 0.1, 0.3)
        places = self.random.uniform(margin, 1 - margin, (count, self.dimension))
        readings = self.waves(places) + self.pick(0, 1e-3, 0.05) * self.random.normal(size=count)
        weights = self.pick(np.ones(count), np.ones(count), 10 ** self.random.uniform(-1, 1, count))
        rows = np.column_stack([places * self.extent, self.level + self.amplitude * readings, weights])
        self.set(f"{count} sensors", measurements=rows)

    def choose_state_bounds(self):
        """The state of the constant control `level` meets them, and the data mostly do not."""
        feasible = state_for(self.problem(), self.level)
        room = self.amplitude * self.random.uniform(0.01, 0.5, 2)
        kind = self.pick("lower", "upper", "both")
        if kind != "upper":
            self.set("state_lower", state_lower=feasible.min() - room[0])
        if kind != "lower":
            self.set("state_upper", state_upper=feasible.max() + room[1])

    def start(self):
        return self.field(self.amplitude * self.pick(0, 1, 10), self.level)


class FlowDraw(Draw):
    """The velocity is about `speed`."""

    def draw(self):
        self.choose_mesh(self.pick(2, 3, 4), 2)
        fluid = self.pick(*FLUIDS)
        reynolds = self.power(-1, 1.7)
        self.viscosity = FLUIDS[fluid]
        self.speed = reynolds * self.viscosity / self.length
        equation = self.pick("stokes", "stokes", "navier-stokes")
        self.set(f"{equation} {fluid} Re={reynolds:.1g}", equation=equation, viscosity=self.viscosity)
        self.keywords["control_norm"] = self.pick("h1", "seminorm", "l2")
        kind = self.pick("closed", "closed", "open top", "channel", "cavity")
        self.choose_parts(kind)
        if kind != "channel" and self.chance(0.5):  # it would drain a channel
            self.set("gravity", source=(Parameter(0.0), Parameter(-GRAVITY)))
        self.choose_objective(driven=kind in ("channel", "cavity"))
        self.choose_bounds(0.0, self.speed)

    def profile(self, axis):
        """A horizontal velocity that is a parabola along the axis."""
        function = self.vector(0, degree=2)
        place = node_places(self.mesh, "CG", 2)[:, axis]
        function.dat.data[:, 0] = 4 * self.speed * place * (1 - place)
        return function

    def choose_parts(self, kind):
        parts = {
            "closed": self.pick({}, {"fixed": {"left": 0}}),
            "open top": {"control_on": "left,bottom", "fixed": {"right": 0}},
            "channel": {"control_on": "bottom", "fixed": {"left": self.profile(1), "top": 0}},
            "cavity": {"fixed": {"left,right": 0, "top": self.profile(0)}},
        }
        self.set(kind, **parts[kind])
        if self.chance(0.4):
            direction = self.pick((1.0, 0.0), (0.3, 1.0))
            self.set(f"direction={direction}", direction=tuple(map(Parameter, direction)))

    def choose_objective(self, driven):
        kind = self.pick("target", "dissipation", "vorticity") if driven else "target"
        if kind == "target":
            self.set(kind, target=self.vector(self.speed))
        else:
            self.set(kind, objective=kind)
        size = {"target": self.length**2, "dissipation": self.viscosity, "vorticity": 1}[kind]
        self.choose_lam(-7 if self.keywords["equation"] == "stokes" else -3, size / self.norm_size())

    def start(self):
        return self.vector(self.speed * self.pick(0.1, 1))


class WalledDraw(ScalarDraw):
    """A scalar problem of the second family."""

    forms = (
        ("conduction", 1, 2),
        ("conduction", 1, 2),
        ("conduction", 1, 2),
        ("conduction", 1, 3),
        ("", 2, 2),
        ("conduction robin", 1, 2),
        ("conduction advection", 1, 2),
        ("conduction strong", 1, 2),
        ("conduction cubic", 1, 2),
    )

    def draw(self):
        super().draw()
        self.choose_reference()
        if self.chance(0.25):
            self.drop_target()
        if self.chance(0.5):
            uniform = [(side, self.field(0, 1)) for side in self.controlled]
            waves = [(self.pick(*self.controlled), self.field(1)) for _ in range(self.pick(0, 1, 2))]
            feasible = np.repeat([self.level, 0], [len(uniform), len(waves)])
            self.choose_actuators(uniform + waves, feasible, self.amplitude)

    def choose_parts(self):
        self.controlled = self.pick(["left"], ["left", "top"], ["left", "top", "right"])
        self.set("+".join(self.controlled), control_on=self.controlled)
        if "right" not in self.controlled and self.chance(0.6):
            self.set("fixed", fixed={"right": self.level + self.amplitude * self.random.uniform(-0.5, 0.5)})

    def choose_objective(self):
        """The walls come first, now that the conductivity is known."""
        kappa = self.keywords["conductivity"].dat.data_ro.min() if "conduction" in self.terms else 1
        kind = self.pick("insulated", "convection", "convection", "flux")
        if kind == "convection":
            biot = self.power(-2, 3)
            wall = (biot * kappa / self.length, self.field(self.amplitude, self.level))
            self.set(f"Bi={biot:.1g}", convection={"bottom": wall})
        elif kind == "flux":
            self.set(kind, flux={"bottom": self.field(3 * kappa * self.amplitude / self.length)})
        super().choose_objective()

    def choose_reference(self):
        kind = self.pick("", "level", "field", "fixed" if "fixed" in self.keywords else "level")
        references = {"level": self.level, "field": self.field(self.amplitude, self.level), "fixed": "fixed"}
        if kind:
            self.set(f"reference={kind}", reference=references[kind])

    def drop_target(self):
        """What remains is the least control that keeps the state's bounds, which the reference breaks."""
        if "state_lower" not in self.keywords and "state_upper" not in self.keywords:
            self.choose_state_bounds()
        for keyword in ("target", "observe", "measurements"):
            self.keywords.pop(keyword, None)
        beyond = self.keywords.get("state_upper", self.keywords.get("state_lower"))
        outwards = 1 if "state_upper" in self.keywords else -1
        self.set(
            "no target, reference beyond",
            reference=self.field(self.amplitude, beyond + outwards * self.amplitude),
        )
        if self.keywords["control_norm"] == "seminorm" and "fixed" not in self.keywords:
            self.set("h1 instead", control_norm="h1")  # constants would cost nothing


class JetDraw(FlowDraw):
    """A flow of the second family."""

    def choose_parts(self, kind):
        super().choose_parts(kind)
        self.controlled = {"closed": ["top", "right", "bottom"], "open top": ["left", "bottom"]}.get(
            kind, ["bottom"]
        )
        if "fixed" not in self.keywords:
            self.controlled.append("left")
        if self.chance(0.6):
            self.set("zero net flux", zero_net_flux=True)

    def draw(self):
        super().draw()
        if self.chance(0.4):
            self.set("reference", reference=self.vector(self.speed))
        if self.chance(0.5):
            sides = [*self.controlled, "bottom", "bottom"]
            jets = [(side, self.vector(1, degree=2)) for side in sides]
            self.choose_actuators(jets, np.zeros(len(jets)), self.speed)


def hard_case(seed):
    if seed < SECOND_FAMILY:
        draw = FlowDraw(seed) if seed % 5 == 4 else ScalarDraw(seed)
    else:
        draw = JetDraw(seed) if seed % 4 == 3 else WalledDraw(seed)
    draw.draw()
    problem = draw.problem()
    options = {}
    warm_lam = None
    if draw.chance(0.2):
        options["optimizer"] = "lbfgsb"
        draw.set("lbfgsb")
    if draw.chance(0.2):
        options["tol"] = draw.pick(1e-3, 1e-4, 1e-5, 1e-6)
        draw.set(f"tol={options['tol']:g}")
    start = draw.pick("cold", "cold", "given", "warm")
    if start == "given":
        options["initial"] = draw.start()
    elif start == "warm":
        warm_lam = problem.lam * draw.pick(10, 10, 1e3, 1.01, 0.1)
    draw.set(start)
    return Case(seed, problem, ", ".join(draw.features), options, warm_lam)


def solve_case(case, method="reduced"):
    options = case.options | {"method": method}
    if method == "mixed":
        options.pop("optimizer", None)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        warnings.simplefilter("ignore", dbc.ConvergenceWarning)
        if case.warm_lam is not None:
            options["initial"] = dbc.solve(replace(case.problem, lam=case.warm_lam), **options)
        return dbc.solve(case.problem, **options)


def trial(case, method="reduced"):
    """Solves the case, and measures its true error. Of the package's exceptions only the public ones pass."""
    started = time.perf_counter()
    try:
        solution = solve_case(case, method)
    except (dbc.InputError, dbc.LinearSolveError) as error:
        return Outcome(case, None, time.perf_counter() - started, None, f"{type(error).__name__}: {error}")
    seconds = time.perf_counter() - started
    try:
        reference = optimum(case.problem, near=solution)
    except NoMinimum as reason:
        return Outcome(case, solution, seconds, np.inf, str(reason))
    except Undetermined as reason:
        return Outcome(case, solution, seconds, None, str(reason))
    outcome = Outcome(case, solution, seconds, reference.error(solution.state), "")
    if outcome.wrong or not outcome.converged:
        return replace(outcome, remark=effect_of_rounding(reference))
    return outcome


def effect_of_rounding(reference):
    try:
        return f"double precision moves the optimum by {reference.shift(np.finfo(float).eps / 2):.0e}"
    except Undetermined:
        return "double precision leaves the optimum undetermined"
