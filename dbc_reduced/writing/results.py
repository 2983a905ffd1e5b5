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

import numpy as np

from ..parallel import failing_together
from ..solution import Solution
from .atomic import staged
from .checkpoint import write_checkpoint
from .loops import boundary_loops
from .sampling import Samples, sample
from .vtu import write_vtu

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
        write_checkpoint(solution, scratch / "solution.h5")
        with failing_together(comm):
            if samples is not None:
                (scratch / "summary.json").write_text(as_json(summary | {"versions": versions}) + "\n")
                _write_csv(scratch / "history.csv", map(asdict, solution.history))
                _write_csv(scratch / "control.csv", _control_rows(samples))
                if "steps" in summary:
                    _write_csv(scratch / "steps.csv", summary["steps"])
                write_vtu(scratch / "fields.vtu", samples)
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
    places: list[tuple[int, dict[str, float]]] = []
    if samples.shape.dimension == 2:
        for number, loop in enumerate(boundary_loops(samples), 1):
            along = zip(loop.points, loop.arc_length, strict=True)
            places += [(point, {"loop": number, "arc_length": length}) for point, length in along]
    else:
        surface = np.unique(samples.boundary)
        places = [(point, {}) for point in surface[np.lexsort(points[surface].T)]]
    unlisted = values["controlled"] > 0
    for point, place in places:
        if unlisted[samples.nodes[point]]:
            unlisted[samples.nodes[point]] = False
            yield (
                dict(zip("xyz", points[point], strict=False))
                | {name: values[name][point] for name in ("control", "lower", "upper", "multiplier")}
                | {name: int(values[name][point]) for name in ("active_lower", "active_upper")}
                | place
            )
