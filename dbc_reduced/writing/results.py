"""The files of a result directory."""

import json
import math
import platform
from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from ..parallel import failing_together, on_root
from ..solution import Solution, details_of
from ..stages import announce
from .atomic import staged
from .checkpoint import write_checkpoint
from .columns import control_columns, sensor_columns, write_columns, write_rows
from .leftovers import FURTHER_FILES, checksums, leftovers
from .samples import Samples
from .sampling import sample
from .vtu import write_facets_vtu, write_vtu

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PACKAGES = ("dbc-reduced", "firedrake", "pyadjoint-ad", "petsc4py", "scipy", "numpy", "meshio", "matplotlib")


def as_json(value: object) -> str:
    """Valid JSON, in which a figure that is not finite is null."""
    return json.dumps(_finite(value), indent=2, allow_nan=False)


def _finite(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_results(
    folder: Path,
    solution: Solution,
    summary: Mapping[str, object],
    figures: Mapping[str, "Figure | None"],
    uncontrolled: Solution | None = None,
) -> None:
    """Write one solution, with the summary of the run that it ends and that run's own figures."""
    from .pictures.solution import separate_pictures  # Matplotlib is slow to import

    comm = solution.state.function_space().mesh().comm
    versions = {"python": platform.python_version()} | {name: version(name) for name in PACKAGES}
    samples, before = sample(solution), None if uncontrolled is None else sample(uncontrolled)
    with staged(folder, comm, obsolete=on_root(comm, lambda: leftovers(folder))) as scratch:
        announce("writing solution.h5")
        write_checkpoint(solution, scratch / "solution.h5")
        with failing_together(comm):
            if samples is not None:
                announce("writing the tables and fields.vtu")
                _write_numbers(scratch, solution, samples)
                if isinstance(steps := summary.get("steps"), list):
                    write_rows(scratch / "steps.csv", steps)
                announce("writing the pictures")
                for name, figure in {**separate_pictures(solution, samples, before), **figures}.items():
                    assert figure is not None
                    figure.savefig(scratch / f"{name}.png")
                record = {"versions": versions, FURTHER_FILES: checksums(scratch)}
                (scratch / "summary.json").write_text(as_json({**summary, **record}) + "\n")


def _write_numbers(folder: Path, solution: Solution, samples: Samples) -> None:
    write_rows(folder / "history.csv", map(asdict, solution.history))
    write_columns(folder / "control.csv", control_columns(samples))
    if (readings := details_of(solution).readings) is not None:
        write_columns(folder / "sensors.csv", sensor_columns(readings))
    write_vtu(folder / "fields.vtu", samples)
    if samples.traces:
        write_facets_vtu(folder / "control.vtu", samples)
