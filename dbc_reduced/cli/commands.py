"""Runs a subcommand, and prints and writes its results."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from ..errors import InputError
from ..fem.parallel import on_root
from ..fem.progress import announce
from ..history import INTERRUPTED
from ..io.atomic import require_writable
from ..io.report import figure_rows, table
from ..io.results.directory import as_json, leftovers, sha256_of, write_results
from ..methods import solve
from ..problem import Problem
from ..solution import Solution
from ..studies.adaptivity import adapt
from ..studies.comparison import compare
from ..studies.sweeps import sweep
from .flows import forces_of, without_control
from .progress import Progress
from .settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Optimum:
    solution: Solution  # the one that --out writes
    summary: Mapping[str, object]
    success: bool
    text: str | None = None  # by default, the summary as a table
    plots: dict[str, Callable[[], "Figure | None"]] = field(default_factory=dict)
    uncontrolled: Solution | None = None


def run(command: str, file: str | None, options: dict[str, object], progress: Progress) -> int:
    settings = Settings(command, file, options)
    try:
        return _run(command, settings, progress, MPI.COMM_WORLD)
    except InputError as error:
        raise InputError(settings.place_of(error.subject), error.cause) from None


def _run(command: str, settings: Settings, progress: Progress, comm: MPI.Comm) -> int:
    settings.check()
    folder = Path(os.path.expanduser(settings.values["out"])) if "out" in settings.values else None
    if folder is not None:
        _check_folder(folder, settings, comm)
    announce("reading the mesh and the data")
    problem = settings.problem()
    outcome = _compute(command, problem, settings, settings.solve_options() | {"callback": progress})
    if outcome.solution.pressure is not None:
        outcome = _with_flow_figures(command, problem, outcome, folder is not None)
    # The figures come first, and neither they nor the files are lost if the other cannot be written.
    text = as_json(outcome.summary) if settings.values.get("json") else outcome.text
    with progress.hidden():
        unprinted = on_root(comm, lambda: _print(text or table(figure_rows(outcome.summary))))
    if folder is not None:
        announce(f"writing {folder}")
        record = on_root(comm, lambda: _record(command, settings)) | {"ranks": comm.size}
        figures = {name: plot() for name, plot in outcome.plots.items()}
        write_results(folder, outcome.solution, {**outcome.summary, **record}, figures, outcome.uncontrolled)
    if unprinted is not None:
        raise InputError("standard output", f"cannot be written: {unprinted.strerror}")
    return 0 if outcome.success else 1


def _check_folder(folder: Path, settings: Settings, comm: MPI.Comm) -> None:
    try:
        require_writable(folder, comm)
    except InputError as error:
        raise InputError("out", f"{error.subject} {error.cause}") from None
    if "measurements" in settings.values:
        on_root(comm, lambda: _spare_the_data(folder, os.path.expanduser(settings.values["measurements"])))


def _spare_the_data(folder: Path, source: str) -> None:
    """Users give their measurements the name that the table of the fit has."""
    table = folder / "sensors.csv"
    if table.is_file() and (table.name not in leftovers(folder) or table.resolve() == Path(source).resolve()):
        raise InputError(
            "out", f"the results would replace your file {table}; rename it, or choose another folder"
        )


def _print(text: str) -> OSError | None:
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # as Python had it; PETSc aborts on a closed pipe
    try:
        print(text, flush=True)
    except OSError as error:
        with open(os.devnull, "w") as nowhere:  # or Python would try again at exit, and report that too
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        return error
    return None


def _compute(command: str, problem: Problem, settings: Settings, options: dict[str, Any]) -> Optimum:
    if command == "solve":
        solution = solve(problem, **options)
        return Optimum(solution, solution.summary(), solution.converged)
    if command == "compare":
        comparison = compare(problem, **options)
        return Optimum(comparison.reduced, comparison.summary(), comparison.agree, str(comparison))
    series = sweep(problem, settings.lams(), **options) if command == "sweep" else adapt(problem, **options)
    plots = {"lcurve" if command == "sweep" else "adaptation": series.plot}
    return Optimum(series[-1], series.summary(), series.converged, str(series), plots)


def _with_flow_figures(command: str, problem: Problem, outcome: Optimum, written: bool) -> Optimum:
    """The flow without control is for the pictures, so it is solved only if they are written."""
    solution, summary = outcome.solution, dict(outcome.summary)
    wanted = written and not solution.message.startswith(INTERRUPTED)
    uncontrolled = without_control(problem, solution) if wanted else None
    if command == "solve":
        summary["forces"] = forces_of(solution)
        if uncontrolled is not None:
            summary["uncontrolled"] = {"cost": uncontrolled.cost, "forces": forces_of(uncontrolled)}
    return replace(outcome, summary=summary, uncontrolled=uncontrolled)


def _record(command: str, settings: Settings) -> dict[str, object]:
    """What it takes to repeat the run."""
    inputs = {name: value for name, value in settings.values.items() if name not in ("json", "out")}
    record: dict[str, object] = {"command": command, "inputs": inputs}
    if os.path.isfile(inputs["mesh"]):
        inputs["mesh"] = os.path.abspath(inputs["mesh"])
        record["mesh_sha256"] = sha256_of(Path(inputs["mesh"]))
    if "measurements" in inputs:
        inputs["measurements"] = os.path.abspath(os.path.expanduser(inputs["measurements"]))
        record["measurements_sha256"] = sha256_of(Path(inputs["measurements"]))
    return record
