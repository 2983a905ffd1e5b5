"""The files of a result directory."""

import csv
import json
import math
import platform
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from ..domain.cells import HEXAHEDRON, TETRAHEDRON, TRIANGLE, corner_volumes
from ..parallel import failing_together
from ..solution import Solution
from .atomic import staged
from .sampling import Samples, arc_length, boundary_loops, sample

PACKAGES = ("dbc-reduced", "firedrake", "pyadjoint-ad", "petsc4py", "scipy", "numpy", "meshio", "matplotlib")


def as_json(value: Any) -> str:
    """Valid JSON, in which a figure that is not finite is null."""
    return json.dumps(_finite(value), indent=2, allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_results(folder: Path, solution: Solution, summary: dict[str, Any], figures: dict[str, Any]) -> None:
    """Write one solution, with the summary of the run that it ends and that run's own figures."""
    from .pictures.solution import separate_pictures  # Matplotlib is slow to import

    comm = solution.state.function_space().mesh().comm
    versions = {"python": platform.python_version()} | {name: version(name) for name in PACKAGES}
    samples = sample(solution)
    with staged(folder, comm) as scratch:
        solution.save(scratch / "solution.h5")
        with failing_together(comm):
            if samples is not None:
                (scratch / "summary.json").write_text(as_json(summary | {"versions": versions}) + "\n")
                _write_csv(scratch / "history.csv", map(asdict, solution.history))
                _write_csv(scratch / "control.csv", _control_rows(samples))
                if "steps" in summary:
                    _write_csv(scratch / "steps.csv", summary["steps"])
                _write_vtu(scratch / "fields.vtu", samples)
                for name, figure in (separate_pictures(solution, samples) | figures).items():
                    figure.savefig(scratch / f"{name}.png")


def _write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    listed = list(rows)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, listed[0], lineterminator="\n")
        writer.writeheader()
        writer.writerows(listed)


def _control_rows(samples: Samples) -> Iterable[dict[str, Any]]:
    """One row per control node; in 2D, in their order along the boundary."""
    values, points = samples.values, samples.points
    places: dict[int, dict[str, Any]] = {}
    if samples.shape.dimension == 2:
        for number, loop in enumerate(boundary_loops(samples), 1):
            for node, length in zip(loop, arc_length(points[loop]), strict=True):
                places.setdefault(node, {"loop": number, "arc_length": length})
    else:
        nodes = np.flatnonzero(samples.on_boundary)
        places = {node: {} for node in nodes[np.lexsort(points[nodes].T)]}
    for node, place in places.items():
        if values["controlled"][node]:
            yield (
                dict(zip("xyz", points[node], strict=False))
                | {name: values[name][node] for name in ("control", "lower", "upper", "multiplier")}
                | {name: int(values[name][node]) for name in ("active_lower", "active_upper")}
                | place
            )


def _write_vtu(path: Path, samples: Samples) -> None:
    shape, cells = samples.shape, samples.cells
    # ParaView takes the volume of a left-handed cell as negative.
    mirrors = {TRIANGLE: [0, 2, 1], TETRAHEDRON: [0, 2, 1, 3], HEXAHEDRON: [4, 5, 6, 7, 0, 1, 2, 3]}
    left_handed = corner_volumes(shape, samples.points, cells)[:, :1] < 0
    cells = np.where(left_handed, cells[:, mirrors.get(shape, [0, 3, 2, 1])], cells)
    points = np.pad(samples.points, ((0, 0), (0, 3 - shape.dimension)))
    fields = {name: values for name, values in samples.values.items() if name not in ("lower", "upper")}
    meshio.Mesh(points, [(shape.name, cells)], point_data=fields).write(path)
