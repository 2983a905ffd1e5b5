"""A result directory: which files a run writes, which it removes, and which it must spare."""

import hashlib
import json
import os
import platform
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from ...errors import InputError
from ...fem.parallel import failing_together, on_root
from ...fem.progress import announce
from ...problem import Problem
from ...solution import Solution, details_of
from ..atomic import staged
from ..report import as_json
from ..saved.checkpoint import write_checkpoint
from .columns import (
    amplitude_columns,
    control_columns,
    force_columns,
    row_of_step,
    sensor_columns,
    write_columns,
    write_rows,
)
from .samples import Samples, sample
from .vtkhdf import write_vtkhdf
from .vtu import write_facets_vtu, write_vtu

if TYPE_CHECKING:
    from matplotlib.figure import Figure

USUAL_NAMES = (
    "control.csv",
    "control.png",
    "fields.vtu",
    "history.csv",
    "history.png",
    "solution.h5",
    "state.png",
    "summary.json",
)
CORNER = "corner_"  # it starts the names of the files about the corner of a sweep's L-curve
CORNER_NAMES = ("corner_control.csv", "corner_control.png", "corner_solution.h5", "corner_state.png")
FURTHER_NAMES = (  # of the files that only some runs write
    *CORNER_NAMES,
    "corner_amplitudes.csv",
    "adaptation.png",
    "amplitudes.csv",
    "choice.png",
    "control.vtu",
    "fields.vtkhdf",
    "forces.csv",
    "forces.png",
    "lcurve.png",
    "pressure.png",
    "sensors.csv",
    "sensors.png",
    "state.gif",
    "state_bounds.png",
    "steps.csv",
)
_CHECKSUMS_KEY = "further_files"  # in summary.json
_PACKAGES = ("dbc-reduced", "firedrake", "pyadjoint-ad", "petsc4py", "scipy", "numpy", "meshio", "matplotlib")


Draw = Callable[[Samples], Mapping[str, "Figure"]]


@dataclass(frozen=True)
class Corner:
    """The solution at the corner of an L-curve, and what draws its pictures."""

    solution: Solution
    draw: Draw


def write_results(
    folder: Path,
    solution: Solution,
    summary: Mapping[str, object],
    draw: Draw,
    spared: Collection[Path] = (),
    corner: Corner | None = None,
    animate: Callable[[Samples], bytes | None] = lambda _: None,
) -> None:
    """Write all files of one solution, or none. The further files of the folder's last run go.

    Args:
        summary: the figures of the run that ends with this solution.
        draw: gives the pictures, by name. Only rank 0 calls it.
        spared: files that must be neither replaced nor removed.
        corner: of a sweep. Its main files go beside the others.
        animate: gives the contents of state.gif, if there is to be one.
    """
    comm = solution.state.function_space().mesh().comm
    with staged(folder, comm, obsolete=on_root(comm, lambda: _leftovers(folder))) as scratch:
        announce("writing solution.h5")
        write_checkpoint(solution, scratch / "solution.h5")
        if corner is not None:
            write_checkpoint(corner.solution, scratch / f"{CORNER}solution.h5")
        announce("gathering the fields")
        samples = sample(solution)
        corner_samples = None if corner is None else sample(corner.solution)
        with failing_together(comm):
            if samples is not None:
                announce("writing the tables and the fields")
                _write_numbers(scratch, solution, samples, summary)
                announce("writing the pictures")
                for name, figure in draw(samples).items():
                    figure.savefig(scratch / f"{name}.png")
                if (animation := animate(samples)) is not None:
                    (scratch / "state.gif").write_bytes(animation)
                if corner is not None and corner_samples is not None:
                    _write_corner(scratch, corner, corner_samples)
                _write_summary(scratch, summary)
                _require_inputs_spared(spared, folder, os.listdir(scratch))


def _write_numbers(folder: Path, solution: Solution, samples: Samples, summary: Mapping[str, object]) -> None:
    write_rows(folder / "history.csv", [asdict(entry) for entry in solution.history])
    _write_control(folder, "", solution, samples)
    readings = details_of(solution).readings
    if readings is not None:
        write_columns(folder / "sensors.csv", sensor_columns(readings))
    steps = summary.get("steps")
    if isinstance(steps, list):
        write_rows(folder / "steps.csv", [row_of_step(step) for step in steps])
    write_vtu(folder / "fields.vtu", samples)
    if samples.series is not None:
        write_vtkhdf(folder / "fields.vtkhdf", samples, samples.series)
        if samples.series.forces:
            write_columns(folder / "forces.csv", force_columns(samples.series))
    if samples.traces:
        write_facets_vtu(folder / "control.vtu", samples)


def _write_control(folder: Path, prefix: str, solution: Solution, samples: Samples) -> None:
    write_columns(folder / f"{prefix}control.csv", control_columns(samples))
    amplitudes = amplitude_columns(solution)
    if amplitudes is not None:
        write_columns(folder / f"{prefix}amplitudes.csv", amplitudes)


def _write_corner(folder: Path, corner: Corner, samples: Samples) -> None:
    _write_control(folder, CORNER, corner.solution, samples)
    pictures = corner.draw(samples)
    for name in ("control", "state"):
        pictures[name].savefig(folder / f"{CORNER}{name}.png")


def _write_summary(folder: Path, summary: Mapping[str, object]) -> None:
    versions = {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
    record = {"versions": versions, _CHECKSUMS_KEY: _checksums(folder)}
    (folder / "summary.json").write_text(as_json({**summary, **record}) + "\n")


# The files that must be spared


def names_for(problem: Problem, picture_of_series: str | None, may_have_corner: bool) -> list[str]:
    """The files that a run will write. A sweep or an adaptation has a picture of its series, by that name."""
    names = list(USUAL_NAMES)
    if may_have_corner:
        names += CORNER_NAMES
    if problem.actuators is not None:
        names.append("amplitudes.csv")
        if may_have_corner:
            names.append(f"{CORNER}amplitudes.csv")
    if problem.time is not None:
        names.append("fields.vtkhdf")
        if problem.mesh.geometric_dimension == 2:
            names.append("state.gif")
    if problem.equation in ("stokes", "navier-stokes"):
        names.append("pressure.png")
        if problem.time is not None:
            names += ["forces.csv", "forces.png"]
    if problem.state_lower is not None or problem.state_upper is not None:
        names.append("state_bounds.png")
    if problem.measurements is not None:
        names += ["sensors.csv", "sensors.png"]
    if isinstance(problem.lam, str) and picture_of_series is None:
        names.append("choice.png")
    if problem.discretisation != "continuous":
        names.append("control.vtu")
    if picture_of_series is not None:
        names += ["steps.csv", f"{picture_of_series}.png"]
    return names


def require_spared(inputs: Collection[Path], folder: Path, names: Collection[str]) -> None:
    """Refuse to write files of these names into the folder, if that would cost the user a file."""
    folder = Path(os.path.realpath(folder))  # such as new/.., which leads somewhere once `new` is made
    _require_inputs_spared(inputs, folder, names)
    table = folder / "sensors.csv"  # users give their measurements this name, too
    if table.name in names and table.is_file() and table.name not in _leftovers(folder):
        raise _would_lose("replace", f"your file {table}")


def _require_inputs_spared(inputs: Collection[Path], folder: Path, names: Collection[str]) -> None:
    """Files are compared by device and inode, so no link and no spelling of a path hides one."""
    for name in sorted({*names, *_leftovers(folder)}):
        result = folder / name
        for source in inputs:
            if _is_same_file(source, result):
                verb = "replace" if name in names else "remove"
                other_name = "" if source == result.absolute() else f" as {source}"
                raise _would_lose(verb, f"your file {result}, which the run reads{other_name}")


def _is_same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:  # one of them does not exist
        return False


def _would_lose(verb: str, file: str) -> InputError:
    return InputError("out", f"the results would {verb} {file}; rename it, or choose another folder")


# The files that an earlier run has left

# The first release kept no checksums. These are its further files for each command, and how they begin.
_STEPS_HEADER = b"method,lam,converged,message,cost,tracking_cost,"
_PNG_SIGNATURE = b"\x89PNG"
_OF_FIRST_RELEASE = {
    "sweep": {"steps.csv": _STEPS_HEADER, "lcurve.png": _PNG_SIGNATURE},
    "adapt": {"steps.csv": _STEPS_HEADER, "adaptation.png": _PNG_SIGNATURE},
}


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _checksums(folder: Path) -> dict[str, str]:
    return {name: sha256_of(folder / name) for name in FURTHER_NAMES if _is_readable(folder / name)}


def _leftovers(folder: Path) -> list[str]:
    """The further files of the folder's last run, unless they have been changed since.

    Its summary may be anybody's file, so it only chooses among our own names.
    """
    if not _is_readable(folder / "summary.json"):
        return []
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        if _CHECKSUMS_KEY in summary:
            recorded = summary[_CHECKSUMS_KEY]
            return [name for name, found in _checksums(folder).items() if recorded.get(name) == found]
        starts = _OF_FIRST_RELEASE[summary["command"]] if "dbc-reduced" in summary["versions"] else {}
        present = [name for name in starts if _is_readable(folder / name)]
        return [name for name in present if (folder / name).read_bytes().startswith(starts[name])]
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):  # it is not ours
        return []


def _is_readable(path: Path) -> bool:
    return os.path.isfile(path) and os.access(path, os.R_OK)
