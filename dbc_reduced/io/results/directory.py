"""A result directory: which files a run writes, which it removes, and which it must spare."""

import csv
import hashlib
import json
import os
import platform
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...fem.parallel import failing_together, on_root
from ...fem.progress import announce
from ...fem.sensors import Readings
from ...problem import Problem
from ...solution import ActuatorDetails, Solution, details_of
from ..atomic import staged
from ..report import as_json, shown, with_named_amplitudes
from ..saved.checkpoint import write_checkpoint
from .samples import Samples, sample
from .vtu import write_facets_vtu, write_vtu
from .wall import boundary_loops, by_position, wall_of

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
    "control.vtu",
    "lcurve.png",
    "pressure.png",
    "sensors.csv",
    "sensors.png",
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
) -> None:
    """Write all files of one solution, or none. The further files of the folder's last run go.

    Args:
        summary: the figures of the run that ends with this solution.
        draw: gives the pictures, by name. Only rank 0 calls it.
        spared: files that must be neither replaced nor removed.
        corner: of a sweep. Its main files go beside the others.
    """
    comm = solution.state.function_space().mesh().comm
    samples = sample(solution)
    corner_samples = None if corner is None else sample(corner.solution)
    with staged(folder, comm, obsolete=on_root(comm, lambda: _leftovers(folder))) as scratch:
        announce("writing solution.h5")
        write_checkpoint(solution, scratch / "solution.h5")
        if corner is not None:
            write_checkpoint(corner.solution, scratch / f"{CORNER}solution.h5")
        with failing_together(comm):
            if samples is not None:
                announce("writing the tables and fields.vtu")
                _write_numbers(scratch, solution, samples, summary)
                announce("writing the pictures")
                for name, figure in draw(samples).items():
                    figure.savefig(scratch / f"{name}.png")
                if corner is not None and corner_samples is not None:
                    _write_corner(scratch, corner, corner_samples)
                _write_summary(scratch, summary)
                _require_inputs_spared(spared, folder, os.listdir(scratch))


def _write_numbers(folder: Path, solution: Solution, samples: Samples, summary: Mapping[str, object]) -> None:
    _write_rows(folder / "history.csv", [asdict(entry) for entry in solution.history])
    _write_control(folder, "", solution, samples)
    readings = details_of(solution).readings
    if readings is not None:
        _write_columns(folder / "sensors.csv", sensor_columns(readings))
    steps = summary.get("steps")
    if isinstance(steps, list):
        _write_rows(folder / "steps.csv", [_row_of_step(step) for step in steps])
    write_vtu(folder / "fields.vtu", samples)
    if samples.traces:
        write_facets_vtu(folder / "control.vtu", samples)


def _write_control(folder: Path, prefix: str, solution: Solution, samples: Samples) -> None:
    _write_columns(folder / f"{prefix}control.csv", control_columns(samples))
    actuators = details_of(solution).control.actuators
    if actuators is not None and solution.amplitudes is not None:
        _write_columns(folder / f"{prefix}amplitudes.csv", amplitude_columns(solution.amplitudes, actuators))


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
    if problem.equation in ("stokes", "navier-stokes"):
        names.append("pressure.png")
    if problem.state_lower is not None or problem.state_upper is not None:
        names.append("state_bounds.png")
    if problem.measurements is not None:
        names += ["sensors.csv", "sensors.png"]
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


# The CSV files

Columns = dict[str, np.ndarray]
_AT_CONTROL_NODES = ("control", "amplitude", "lower", "upper", "multiplier", "active_lower", "active_upper")


def control_columns(samples: Samples) -> Columns:
    """One row for each control node. In 2D they are in their order along the boundary."""
    wall = wall_of(samples)
    along_loops = {}
    if samples.shape.dimension == 2:
        loops = boundary_loops(samples)
        corners = np.concatenate([loop.corners for loop in loops])
        along_loops = {
            "loop": np.repeat(np.arange(len(loops)) + 1, [len(loop.corners) for loop in loops]),
            "arc_length": np.concatenate([loop.node_lengths(samples.stepwise) for loop in loops]),
        }
    else:
        corners = by_position(wall.places)
    first = wall.each_node_once(corners)
    columns = samples.components(wall.places[corners[first]])
    for name in _AT_CONTROL_NODES:
        if name in wall.values:
            values = wall.values[name][corners[first]].astype(int if name.startswith("active") else float)
            for component, column in samples.components(values).items():
                columns[f"{name}_{component}" if component else name] = column
    return columns | {name: column[first] for name, column in along_loops.items()}


def amplitude_columns(amplitudes: np.ndarray, actuators: ActuatorDetails) -> Columns:
    """One row for each actuator, in the order in which they were given."""
    return {
        "actuator": np.array(actuators.names),
        "amplitude": amplitudes,
        "lower": actuators.lower,
        "upper": actuators.upper,
    }


def _row_of_step(figures: Mapping[str, Any]) -> dict[str, object]:
    """A cell holds one number, or text such as the list of the controlled parts."""
    row = with_named_amplitudes(figures)
    return {name: shown(name, value) if isinstance(value, list) else value for name, value in row.items()}


def sensor_columns(readings: Readings) -> Columns:
    """One row for each sensor."""
    sensors = readings.sensors
    return {
        "row": sensors.rows,
        **dict(zip("xyz", sensors.points.T, strict=False)),
        "measured": sensors.values,
        "fitted": readings.fitted,
        "difference": readings.differences,
        "weight": sensors.weights,
    }


def _write_rows(path: Path, rows: list[dict[str, object]]) -> None:
    header = list(rows[0])
    _write_csv(path, header, ([row[name] for name in header] for row in rows))


def _write_columns(path: Path, columns: Columns) -> None:
    _write_csv(path, columns, zip(*(column.tolist() for column in columns.values()), strict=True))


def _write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)
