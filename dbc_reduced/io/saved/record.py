"""What a saved solution holds beside its mesh and its functions: JSON, and a table of the sensors."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import firedrake as fd
import h5py
import numpy as np

from ...fem.periodic import seams_of, set_seams
from ...fem.sensors import Readings, Sensors
from ...fem.tags import names_of, set_names
from ...history import Iteration
from ...solution import FIELDS, OPTIONAL_FIELDS, Details, Solution, details_of
from .traces import as_lagrange, as_trace, element_of, is_trace

FORMAT_VERSION = 2
RECORD, SENSORS = "dbc_reduced", "dbc_reduced_sensors"
_SCALARS = [
    "cost",
    "converged",
    "residual",
    "iterations",
    "pde_solves",
    "extension_solves",
    "method",
    "lam",
    "message",
    "seconds",
    "estimate",
]
_SENSOR_COLUMNS = ("points", "values", "weights", "rows")
_NOT_IN_VERSION_1: dict[str, object] = {
    "seams": [],
    "fields": FIELDS,
    "traces": {},
    "numbers": {},
    "norms": None,
}


def functions_of(solution: Solution) -> dict[str, fd.Function]:
    """The fields that it has, and its inputs."""
    fields = {name: getattr(solution, name) for name in (*FIELDS, *OPTIONAL_FIELDS)}
    return {name: field for name, field in fields.items() if field is not None} | details_of(solution).inputs


def storable_functions(solution: Solution) -> dict[str, fd.Function]:
    return {name: as_lagrange(f) if is_trace(f) else f for name, f in functions_of(solution).items()}


@dataclass(frozen=True)
class Record:
    entries: dict[str, Any]  # as JSON has them
    readings: Readings | None

    @classmethod
    def of(cls, solution: Solution) -> "Record":
        mesh, details = solution.state.function_space().mesh(), details_of(solution)
        functions = functions_of(solution)
        entries = {
            "mesh": mesh.name,
            "tag_names": names_of(mesh),
            "seams": seams_of(mesh),
            "fields": [name for name in functions if name not in details.inputs],
            "inputs": list(details.inputs),
            "traces": {name: element_of(f) for name, f in functions.items() if is_trace(f)},
            "history": [asdict(entry) for entry in solution.history],
            "scalars": {name: getattr(solution, name) for name in _SCALARS} | {"_penalty": details.penalty},
            "numbers": details.numbers,
            "norms": details.norms,
        }
        return cls(entries, details.readings)

    @classmethod
    def read(cls, file: h5py.File) -> "Record":
        entries = json.loads(file[RECORD][:].tobytes())
        if version_of(file) == 1:
            entries = _NOT_IN_VERSION_1 | entries
        if SENSORS not in file:
            return cls(entries, None)
        table = file[SENSORS]
        points, values, weights, rows = (table[name][:] for name in _SENSOR_COLUMNS)
        sensors = Sensors(points, values, weights, rows, json.loads(table.attrs["origin"]))
        return cls(entries, Readings(sensors, table["fitted"][:]))

    def write(self, file: h5py.File) -> None:
        file[RECORD] = np.frombuffer(json.dumps(self.entries).encode(), dtype=np.uint8)
        file[RECORD].attrs["format_version"] = FORMAT_VERSION
        if self.readings is not None:
            table, sensors = file.create_group(SENSORS), self.readings.sensors
            table.update({name: getattr(sensors, name) for name in _SENSOR_COLUMNS})
            table["fitted"] = self.readings.fitted
            table.attrs["origin"] = json.dumps(sensors.origin)  # a path need not be valid UTF-8

    @property
    def mesh_name(self) -> str:
        return self.entries["mesh"]

    @property
    def function_names(self) -> list[str]:
        return [*self.entries["fields"], *self.entries["inputs"]]

    def solution(self, mesh: fd.MeshGeometry, stored: Mapping[str, fd.Function]) -> Solution:
        entries, scalars = self.entries, dict(self.entries["scalars"])
        set_names(mesh, entries["tag_names"])
        set_seams(mesh, entries["seams"])
        traces = {name: as_trace(stored[name], element) for name, element in entries["traces"].items()}
        functions = dict(stored) | traces
        details = Details(
            {name: functions[name] for name in entries["inputs"]},
            scalars.pop("_penalty"),
            dict(entries["numbers"]),
            self.readings,
            entries["norms"] and tuple(entries["norms"]),
        )
        return Solution(
            **{name: functions[name] for name in entries["fields"]},
            **scalars,
            history=tuple(Iteration(**entry) for entry in entries["history"]),
            _details=details,
        )


def version_of(file: h5py.File) -> int:
    return int(file[RECORD].attrs["format_version"])
