"""The format of a saved solution: the names of its functions, and the record of all else that it holds.

The record is JSON, with a table of the sensors beside it. Every name here is part of the format.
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
    ControlDetails,
    Details,
    Solution,
    StateBoundDetails,
    details_of,
)
from .hdf5 import Node, Reader, Tree, Unexpected

FORMAT_VERSION = 3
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
_ACTUATOR_NUMBERS = ("amplitude", "lower", "upper")


def functions_of(solution: Solution) -> dict[str, fd.Function]:
    """All its functions, under the names that they have in files."""
    return _fields_of(solution) | _data_of(details_of(solution))


def storable_functions(solution: Solution) -> dict[str, fd.Function]:
    """The same, in spaces that a checkpoint holds exactly."""
    functions = functions_of(solution)
    return functions | {name: _as_lagrange(trace) for name, trace in functions.items() if is_trace(trace)}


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
    rows = np.column_stack([solution.amplitudes, actuators.lower, actuators.upper]).tolist()
    return [
        {"name": name, **dict(zip(_ACTUATOR_NUMBERS, row, strict=True))}
        for name, row in zip(actuators.names, rows, strict=True)
    ]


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
        }
        return cls(entries, details.readings)

    @classmethod
    def read(cls, file: Reader) -> "Record":
        entries = json.loads(file.numbers(RECORD).tobytes())
        if version_of(file) == 1:
            entries = _NOT_IN_VERSION_1 | entries
        if version_of(file) <= 2:
            entries |= _NOT_IN_VERSION_2
        _check_entries(entries)
        if SENSORS not in file.members:
            return cls(entries, None)
        columns: dict[str, Any] = {name: file.numbers(f"{SENSORS}/{name}") for name in _SENSOR_COLUMNS}
        sensors = Sensors(**columns, origin=json.loads(file.attributes(SENSORS)["origin"]))
        return cls(entries, Readings(sensors, file.numbers(f"{SENSORS}/fitted")))

    def as_tree(self) -> Tree:
        text = np.frombuffer(json.dumps(self.entries).encode(), dtype=np.uint8)
        tree = {RECORD: Node({"format_version": FORMAT_VERSION}, text)}
        if self.readings is not None:
            sensors = self.readings.sensors
            tree[SENSORS] = Node({"origin": json.dumps(sensors.origin)})  # a path need not be valid UTF-8
            tree[f"{SENSORS}/fitted"] = Node(values=self.readings.fitted)
            tree |= {f"{SENSORS}/{name}": Node(values=getattr(sensors, name)) for name in _SENSOR_COLUMNS}
        return tree

    @property
    def mesh_name(self) -> str:
        return self.entries["mesh"]

    @property
    def function_names(self) -> list[str]:
        return [*self.entries["fields"], *self.entries["inputs"]]

    def solution(self, mesh: fd.MeshGeometry, stored: Mapping[str, fd.Function]) -> Solution:
        """The solution, from the mesh and the functions that Firedrake has loaded."""
        entries = self.entries
        set_names(mesh, entries["tag_names"])
        set_seams(mesh, entries["seams"])
        functions = dict(stored)
        for name, element in entries["traces"].items():
            functions[name] = _as_trace(stored[name], element)
        return Solution(
            **{name: functions[name] for name in entries["fields"]},
            **{name: value for name, value in entries["scalars"].items() if name in _SCALARS},
            history=tuple(Iteration(**entry) for entry in entries["history"]),
            amplitudes=None if entries["actuators"] is None else self._of_actuators("amplitude"),
            _details=self._details(functions),
        )

    def _of_actuators(self, number: str) -> np.ndarray:
        return np.array([actuator[number] for actuator in self.entries["actuators"]], dtype=float)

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

    def _details(self, functions: Mapping[str, fd.Function]) -> Details:
        numbers = self.entries["numbers"]
        state_bounds = None
        if "state_lower" in functions:
            violation = numbers["state_violation"]
            state_bounds = StateBoundDetails(functions["state_lower"], functions["state_upper"], violation)
        walls = None
        if "reaction" in functions:
            has_inertia = self.entries["has_inertia"]
            walls = WallReaction(numbers["viscosity"], functions["reaction"], functions["held"], has_inertia)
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
        )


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
    actuators = entries["actuators"]
    if actuators is not None and not (actuators and all(map(_is_actuator, actuators))):
        raise Unexpected("actuators in its record is no list of names, amplitudes and bounds")


def _is_actuator(entry: Mapping[str, object]) -> bool:
    has_numbers = all(isinstance(entry[number], _NUMBER) for number in _ACTUATOR_NUMBERS)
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
