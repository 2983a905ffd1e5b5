"""The format of a saved solution: the names of its functions, and the record of all else that it holds.

The record is JSON, with tables of the sensors and the levels beside it. Each name here is part of the format.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, TypedDict

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ...fem.periodic import seams_of, set_seams
from ...fem.sensors import Readings, Sensors
from ...fem.tags import names_of, set_names
from ...fem.traction import WallReaction
from ...history import Iteration
from ...solution import (
    FIELDS,
    OPTIONAL_FIELDS,
    ActuatorDetails,
    Choice,
    ControlDetails,
    Details,
    Levels,
    Solution,
    StateBoundDetails,
    details_of,
)
from .hdf5 import Node, Reader, Tree, Unexpected
from .levels import Table, gathered_table, numbering_names, numbering_of, read_table, scattered_rows

FORMAT_VERSION = 4
RECORD = "/dbc_reduced"
SENSORS = "/dbc_reduced_sensors"

_NUMBER = (int, float)
_SCALARS: dict[str, type | tuple[type, ...]] = {
    "cost": _NUMBER,
    "converged": bool,
    "residual": _NUMBER,
    "iterations": int,
    "pde_solves": int,
    "extension_solves": int,
    "method": str,
    "lam": _NUMBER,
    "message": str,
    "seconds": _NUMBER,
    "estimate": (*_NUMBER, type(None)),
    "noise": (*_NUMBER, type(None)),
}
_SENSOR_COLUMNS = ("points", "values", "weights", "rows")
_NOT_IN_VERSION_1: dict[str, object] = {
    "seams": [],
    "fields": FIELDS,
    "traces": {},
    "numbers": {},
    "norms": None,
}
_NOT_IN_VERSION_2: dict[str, object] = {"control_parts": None, "actuators": None, "has_inertia": None}
_NOT_IN_VERSION_3: dict[str, object] = {"time": None, "choice": None}
_ACTUATOR_NUMBERS = ("amplitude", "lower", "upper")  # and "error", if there are standard errors
_WITHOUT_LEVELS = ("controlled", "observed", "distinct", "held", "earlier_state")


def functions_of(solution: Solution) -> dict[str, fd.Function]:
    """All its functions, under the names that they have in files."""
    return _fields_of(solution) | _data_of(details_of(solution))


def storable_functions(solution: Solution) -> dict[str, fd.Function]:
    """The same with the numberings of the levels, in spaces that a checkpoint holds exactly."""
    functions = functions_of(solution)
    numbered = {numbering: functions[name] for name, numbering in _numberings_of(solution).items()}
    functions |= {numbering: numbering_of(function) for numbering, function in numbered.items()}
    return functions | {name: _as_lagrange(trace) for name, trace in functions.items() if is_trace(trace)}


def tables_of(solution: Solution) -> dict[str, Table]:
    """The levels of each function that has any. All ranks call this."""
    levels = details_of(solution).levels
    comm = solution.state.function_space().mesh().comm
    rows = {} if levels is None else levels.values
    return {name: gathered_table(comm, rows[name]) for name in _numberings_of(solution)}


def _numberings_of(solution: Solution) -> dict[str, str]:
    levels = details_of(solution).levels
    if levels is None:
        return {}
    return numbering_names({name: f for name, f in functions_of(solution).items() if name in levels.values})


def _fields_of(solution: Solution) -> dict[str, fd.Function]:
    return _without_none({name: getattr(solution, name) for name in (*FIELDS, *OPTIONAL_FIELDS)})


def _data_of(details: Details) -> dict[str, fd.Function]:
    data = {
        "controlled": details.control.controlled,
        "lower": details.control.lower,
        "upper": details.control.upper,
        "amplitude": details.control.amplitude,
        "target": details.target,
        "observed": details.observed,
    }
    if details.state_bounds is not None:
        data |= {"state_lower": details.state_bounds.lower, "state_upper": details.state_bounds.upper}
    data["distinct"] = details.distinct
    if details.walls is not None:
        data |= {"reaction": details.walls.reaction, "held": details.walls.dirichlet}
        data["earlier_state"] = details.walls.earlier
    return _without_none(data)


def _numbers_of(details: Details) -> dict[str, float]:
    numbers = {}
    if details.state_bounds is not None:
        numbers["state_violation"] = details.state_bounds.violation
    if details.walls is not None:
        numbers["viscosity"] = details.walls.viscosity
    return numbers


def _actuators_of(solution: Solution) -> list[dict[str, object]] | None:
    actuators = details_of(solution).control.actuators
    if actuators is None or solution.amplitudes is None:
        return None
    arrays = {"amplitude": solution.amplitudes, "lower": actuators.lower, "upper": actuators.upper}
    if solution.amplitude_errors is not None:
        arrays["error"] = solution.amplitude_errors
    return [
        {"name": name, **{key: array[..., column].tolist() for key, array in arrays.items()}}
        for column, name in enumerate(actuators.names)
    ]


def _time_of(solution: Solution) -> dict[str, object] | None:
    levels = details_of(solution).levels
    if levels is None:
        return None
    return {"times": levels.times.tolist(), "theta": levels.theta, "columns": _numberings_of(solution)}


def _choice_of(details: Details) -> dict[str, object] | None:
    choice = details.choice
    if choice is None:
        return None
    return {"rule": choice.rule, "lams": choice.lams.tolist(), "values": choice.values.tolist()}


def _without_none(functions: Mapping[str, fd.Function | None]) -> dict[str, fd.Function]:
    return {name: function for name, function in functions.items() if function is not None}


def version_of(file: Reader) -> int:
    return int(file.attributes(RECORD)["format_version"])


@dataclass(frozen=True)
class Record:
    """What a saved solution holds beside its mesh and its functions.

    Attributes:
        entries: as the JSON has them.
        readings: the sensors, if the problem had measurements.
    """

    entries: dict[str, Any]
    readings: Readings | None

    @classmethod
    def of(cls, solution: Solution) -> "Record":
        mesh = solution.state.function_space().mesh()
        details = details_of(solution)
        traces = {name: function for name, function in functions_of(solution).items() if is_trace(function)}
        entries = {
            "mesh": mesh.name,
            "tag_names": names_of(mesh),
            "seams": seams_of(mesh),
            "fields": list(_fields_of(solution)),
            "inputs": list(_data_of(details)),
            "traces": {name: _element_of(trace) for name, trace in traces.items()},
            "history": [asdict(entry) for entry in solution.history],
            "scalars": {name: getattr(solution, name) for name in _SCALARS} | {"_penalty": details.penalty},
            "numbers": _numbers_of(details),
            "norms": details.norms,
            "control_parts": details.control.parts,
            "actuators": _actuators_of(solution),
            "has_inertia": None if details.walls is None else details.walls.has_inertia,
            "time": _time_of(solution),
            "choice": _choice_of(details),
        }
        return cls(entries, details.readings)

    @classmethod
    def read(cls, file: Reader) -> "Record":
        entries = json.loads(file.numbers(RECORD).tobytes())
        if version_of(file) == 1:
            entries = _NOT_IN_VERSION_1 | entries
        if version_of(file) <= 2:
            entries |= _NOT_IN_VERSION_2
        if version_of(file) <= 3:
            entries |= _NOT_IN_VERSION_3
        _check_entries(entries)
        return cls(entries, _read_sensors(file) if SENSORS in file.members else None)

    def read_tables(self, file: Reader) -> dict[str, Table]:
        """The levels of each function that has any."""
        return {name: read_table(file, name, len(self.entries["time"]["times"])) for name in self._numberings}

    def as_tree(self) -> Tree:
        text = np.frombuffer(json.dumps(self.entries).encode(), dtype=np.uint8)
        tree = {RECORD: Node({"format_version": FORMAT_VERSION}, text)}
        return tree if self.readings is None else tree | _tree_of_sensors(self.readings)

    @property
    def mesh_name(self) -> str:
        return self.entries["mesh"]

    @property
    def function_names(self) -> list[str]:
        return [*self.entries["fields"], *self.entries["inputs"], *dict.fromkeys(self._numberings.values())]

    @property
    def _numberings(self) -> dict[str, str]:
        return {} if self.entries["time"] is None else self.entries["time"]["columns"]

    def solution(
        self, mesh: fd.MeshGeometry, stored: Mapping[str, fd.Function], tables: Mapping[str, Table]
    ) -> Solution:
        """The solution, from the mesh and the functions that Firedrake has loaded, and rank 0's tables."""
        entries = self.entries
        set_names(mesh, entries["tag_names"])
        set_seams(mesh, entries["seams"])
        functions = dict(stored)
        for name, element in entries["traces"].items():
            functions[name] = _as_trace(stored[name], element)
        actuators = entries["actuators"]
        return Solution(
            **{name: functions[name] for name in entries["fields"]},
            **{name: value for name, value in entries["scalars"].items() if name in _SCALARS},
            history=tuple(Iteration(**entry) for entry in entries["history"]),
            amplitudes=self._of_actuators("amplitude") if actuators else None,
            amplitude_errors=self._of_actuators("error") if actuators and "error" in actuators[0] else None,
            _details=self._details(functions, self._levels(functions, tables)),
        )

    def _of_actuators(self, number: str) -> np.ndarray:
        columns = [np.array(actuator[number], dtype=float) for actuator in self.entries["actuators"]]
        return np.stack(columns, axis=-1)

    def _levels(self, functions: Mapping[str, fd.Function], tables: Mapping[str, Table]) -> Levels | None:
        time = self.entries["time"]
        if time is None:
            return None
        values = {}
        for name, numbering in self._numberings.items():
            if functions[name].ufl_element() != functions[numbering].ufl_element():
                raise Unexpected(f"the levels of {name} are in another space")
            values[name] = scattered_rows(tables.get(name), functions[numbering])
        return Levels(np.array(time["times"], dtype=float), time["theta"], values)

    def _choice(self) -> Choice | None:
        choice = self.entries["choice"]
        if choice is None:
            return None
        lams, values = np.array([choice["lams"], choice["values"]], dtype=float)
        return Choice(str(choice["rule"]), lams, values)

    def _control(self, functions: Mapping[str, fd.Function]) -> ControlDetails:
        parts = self.entries["control_parts"]
        actuators = None
        if self.entries["actuators"] is not None:
            names = tuple(actuator["name"] for actuator in self.entries["actuators"])
            actuators = ActuatorDetails(names, self._of_actuators("lower"), self._of_actuators("upper"))
        return ControlDetails(
            functions["controlled"],
            functions["lower"],
            functions["upper"],
            amplitude=functions.get("amplitude"),
            parts=None if parts is None else tuple(parts),
            actuators=actuators,
        )

    def _details(self, functions: Mapping[str, fd.Function], levels: Levels | None) -> Details:
        numbers = self.entries["numbers"]
        state_bounds = None
        if "state_lower" in functions:
            violation = numbers["state_violation"]
            state_bounds = StateBoundDetails(functions["state_lower"], functions["state_upper"], violation)
        walls = None
        if "reaction" in functions:
            walls = WallReaction(
                numbers["viscosity"],
                functions["reaction"],
                functions["held"],
                self.entries["has_inertia"],
                functions.get("earlier_state"),
            )
        return Details(
            self._control(functions),
            self.entries["scalars"]["_penalty"],
            target=functions.get("target"),
            observed=functions.get("observed"),
            state_bounds=state_bounds,
            walls=walls,
            distinct=functions.get("distinct"),
            readings=self.readings,
            norms=self.entries["norms"] and tuple(self.entries["norms"]),
            levels=levels,
            choice=self._choice(),
        )


def _tree_of_sensors(readings: Readings) -> Tree:
    """Text is stored as JSON, since a path need not be valid UTF-8."""
    sensors = readings.sensors
    attributes = {"origin": json.dumps(sensors.origin), "missing": int(sensors.missing)}
    columns = {name: getattr(sensors, name) for name in _SENSOR_COLUMNS} | {"fitted": readings.fitted}
    if sensors.times is not None:
        columns["times"] = sensors.times
    if sensors.names is not None:
        names, columns["name_numbers"] = np.unique(sensors.names, return_inverse=True)
        attributes["names"] = json.dumps(names.tolist())
    tree = {f"{SENSORS}/{name}": Node(values=column) for name, column in columns.items()}
    return {SENSORS: Node(attributes)} | tree


def _read_sensors(file: Reader) -> Readings:
    attributes = file.attributes(SENSORS)
    columns: dict[str, Any] = {name: file.numbers(f"{SENSORS}/{name}") for name in _SENSOR_COLUMNS}
    if f"{SENSORS}/times" in file.members:
        columns["times"] = file.numbers(f"{SENSORS}/times")
    if "names" in attributes:
        columns["names"] = np.array(json.loads(attributes["names"]))[file.numbers(f"{SENSORS}/name_numbers")]
    fitted = file.numbers(f"{SENSORS}/fitted")
    if any(len(column) != len(fitted) for column in columns.values()):
        raise Unexpected("the columns of its sensors differ in length")
    origin = json.loads(attributes["origin"])
    return Readings(Sensors(**columns, origin=origin, missing=int(attributes.get("missing", 0))), fitted)


def _check_entries(entries: Mapping[str, Any]) -> None:
    """These entries become arguments, of `Solution` and of `FunctionSpace`."""
    if not set(entries["fields"]) <= {*FIELDS, *OPTIONAL_FIELDS}:
        raise Unexpected("its record lists an unknown field")
    for name, value in entries["scalars"].items():
        if not isinstance(value, _SCALARS.get(name, _NUMBER)):
            raise Unexpected(f"{name} in its record has the wrong type")
    if any(element not in _TRACE_ELEMENTS for element in entries["traces"].values()):
        raise Unexpected("its record describes none of our elements on the facets")
    if not isinstance(entries["has_inertia"], bool | None):
        raise Unexpected("has_inertia in its record has the wrong type")
    parts = entries["control_parts"]
    if parts is not None and not (isinstance(parts, list) and all(isinstance(part, str) for part in parts)):
        raise Unexpected("control_parts in its record is no list of names")
    shape: tuple[int, ...] = ()
    if entries["time"] is not None:
        _check_time(entries["time"], {*entries["fields"], *entries["inputs"]})
        shape = (len(entries["time"]["times"]) - 1,)
    actuators = entries["actuators"]
    if actuators is not None and not (actuators and all(_is_actuator(each, shape) for each in actuators)):
        raise Unexpected("actuators in its record is no list of names, amplitudes and bounds")


def _check_time(time: Mapping[str, Any], function_names: set[str]) -> None:
    times = np.array(time["times"], dtype=float)
    if not (times.ndim == 1 and len(times) > 1 and times[0] == 0 and (np.diff(times) > 0).all()):
        raise Unexpected("the times in its record do not rise from 0")
    if not (isinstance(time["theta"], _NUMBER) and 0 < time["theta"] <= 1):
        raise Unexpected("theta in its record belongs to no scheme")
    if time["columns"].keys() != function_names.difference(_WITHOUT_LEVELS):
        raise Unexpected("its record does not list the levels of its functions")


def _is_actuator(entry: Mapping[str, object], shape: tuple[int, ...]) -> bool:
    """In time, each number is a list with an entry for each step."""
    arrays = [np.array(entry[key]) for key in {*_ACTUATOR_NUMBERS, *entry} - {"name"}]
    has_numbers = all(array.shape == shape and array.dtype.kind in "if" for array in arrays)
    return has_numbers and isinstance(entry["name"], str)


# Functions on the facets are stored as Lagrange functions with as many nodes inside each facet.
# `CheckpointFile` would project them, and their nodes change places along an edge in a new distribution.

_TRACE_FAMILY = "HDiv Trace"


class _TraceElement(TypedDict):
    degree: int
    variant: str | None


_TRACE_ELEMENTS = [
    _TraceElement(degree=degree, variant=variant) for degree in (0, 1) for variant in (None, "equispaced")
]


def is_trace(function: fd.Function) -> bool:
    """Whether the function lives on the facets."""
    return bool(function.ufl_element().family() == _TRACE_FAMILY)


def _element_of(trace: fd.Function) -> _TraceElement:
    return {"degree": trace.ufl_element().degree(), "variant": trace.ufl_element().variant()}


def _as_lagrange(trace: fd.Function) -> fd.Function:
    """It is NaN at all other nodes, so that nobody takes it for the function itself."""
    mesh = trace.function_space().mesh()
    degree = mesh.topological_dimension + trace.ufl_element().degree()
    carrier = fd.Function(fd.FunctionSpace(mesh, "CG", degree))
    carrier.dat.data_wo[:] = np.nan
    _copy_inside_facets(trace, carrier)
    return carrier


def _as_trace(carrier: fd.Function, element: _TraceElement) -> fd.Function:
    space = fd.FunctionSpace(carrier.function_space().mesh(), _TRACE_FAMILY, **element)
    trace = fd.Function(space, name=carrier.name())
    _copy_inside_facets(carrier, trace)
    return trace


def _copy_inside_facets(source: fd.Function, destination: fd.Function) -> None:
    values = source.dat.data_ro_with_halos[_inside_facets(source.function_space())]
    destination.dat.data_with_halos[_inside_facets(destination.function_space())] = values


def _inside_facets(space: WithGeometry) -> np.ndarray:
    """For each cell, the nodes inside each of its facets."""
    sides = space.finat_element.entity_dofs()[space.mesh().topological_dimension - 1]
    return space.cell_node_map().values_with_halo[:, [sides[side] for side in sorted(sides)]]
