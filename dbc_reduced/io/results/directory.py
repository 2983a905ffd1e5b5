"""A result directory: its files, and those that an earlier run has left in it."""

import hashlib
import json
import math
import os
import platform
from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from ...fem.parallel import failing_together, on_root
from ...fem.progress import announce
from ...solution import Solution, details_of
from ..atomic import staged
from ..saved.checkpoint import write_checkpoint
from .columns import control_columns, sensor_columns, write_columns, write_rows
from .samples import Samples
from .sampling import sample
from .vtu import write_facets_vtu, write_vtu

FURTHER_FILES = "further_files"
NAMES = (
    "adaptation.png",
    "control.vtu",
    "lcurve.png",
    "pressure.png",
    "sensors.csv",
    "sensors.png",
    "state_bounds.png",
    "steps.csv",
)
_STEPS = {"steps.csv": b"method,lam,converged,message,cost,tracking_cost,"}
_PNG = b"\x89PNG"
# The first release kept no checksums. These are its files for each command, and how they begin.
_UNLISTED = {"sweep": _STEPS | {"lcurve.png": _PNG}, "adapt": _STEPS | {"adaptation.png": _PNG}}


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def checksums(folder: Path) -> dict[str, str]:
    return {name: sha256_of(folder / name) for name in NAMES if _is_readable(folder / name)}


def leftovers(folder: Path) -> list[str]:
    """Those of the last run in the folder, unless they have been changed since."""
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        if FURTHER_FILES in summary:
            return [
                name for name, found in checksums(folder).items() if summary[FURTHER_FILES].get(name) == found
            ]
        starts = _UNLISTED[summary["command"]] if "dbc-reduced" in summary["versions"] else {}
        present = filter(lambda name: _is_readable(folder / name), starts)
        return [name for name in present if (folder / name).read_bytes().startswith(starts[name])]
    except (OSError, ValueError, LookupError, TypeError, AttributeError):  # no summary of ours
        return []


def _is_readable(path: Path) -> bool:
    return os.path.isfile(path) and os.access(path, os.R_OK)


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
    from ...plot.solution import separate_pictures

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
