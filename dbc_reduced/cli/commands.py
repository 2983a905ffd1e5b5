"""Runs a subcommand, and prints and writes its results."""

import hashlib
import os
import signal
import sys
import threading
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..errors import InputError
from ..methods import solve
from ..parallel import on_root
from ..problem import Problem
from ..solution import Solution
from ..studies.adaptivity import adapt
from ..studies.comparison import compare
from ..studies.sweeps import sweep
from ..tables import shown, table
from ..writing.atomic import require_writable
from ..writing.results import as_json, write_results
from .progress import Progress
from .settings import Settings


@dataclass(frozen=True)
class Outcome:
    solution: Solution  # the one that --out writes
    summary: dict[str, Any]
    text: str
    success: bool
    plots: dict[str, Any] = field(default_factory=dict)


def run(command: str, file: str | None, options: dict[str, Any]) -> int:
    settings = Settings(command, file, options)
    try:
        return _run(command, settings, MPI.COMM_WORLD)
    except InputError as error:
        raise InputError(settings.place_of(error.subject), error.cause) from None


def _run(command: str, settings: Settings, comm: MPI.Comm) -> int:
    settings.check()
    folder = Path(os.path.expanduser(settings.values["out"])) if "out" in settings.values else None
    if folder is not None:
        try:
            require_writable(folder, comm)
        except InputError as error:
            raise InputError("out", f"{error.subject} {error.cause}") from None
    with closing(Progress(comm.rank == 0)) as progress:
        progress.stage("building the mesh")
        problem = settings.problem()
        progress.stage("assembling and factorising")
        outcome = _compute(command, problem, settings, settings.solve_options() | {"callback": progress})
    # The figures come first, and neither they nor the files are lost if the other cannot be written.
    text = as_json(outcome.summary) if settings.values.get("json") else outcome.text
    unprinted = on_root(comm, lambda: _print(text))
    if folder is not None:
        with closing(Progress(comm.rank == 0)) as progress:
            progress.stage(f"writing {folder}")
            record = on_root(comm, lambda: _record(command, settings)) | {"ranks": comm.size}
            figures = {name: plot() for name, plot in outcome.plots.items()}
            write_results(folder, outcome.solution, outcome.summary | record, figures)
    if unprinted is not None:
        raise InputError("standard output", f"cannot be written: {unprinted.strerror}")
    return 0 if outcome.success else 1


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


def _compute(command: str, problem: Problem, settings: Settings, options: dict[str, Any]) -> Outcome:
    if command == "solve":
        solution = solve(problem, **options)
        summary = solution.summary()
        text = table([name, shown(name, value)] for name, value in summary.items())
        return Outcome(solution, summary, text, solution.converged)
    if command == "compare":
        comparison = compare(problem, **options)
        return Outcome(comparison.reduced, comparison.summary(), str(comparison), comparison.agree)
    series = sweep(problem, settings.lams(), **options) if command == "sweep" else adapt(problem, **options)
    plots = {"lcurve" if command == "sweep" else "adaptation": series.plot}
    return Outcome(series[-1], series.summary(), str(series), series.converged, plots)


def _record(command: str, settings: Settings) -> dict[str, Any]:
    """What it takes to repeat the run."""
    inputs = {name: value for name, value in settings.values.items() if name not in ("json", "out")}
    record = {"command": command, "inputs": inputs}
    if os.path.isfile(inputs["mesh"]):
        inputs["mesh"] = os.path.abspath(inputs["mesh"])
        record["mesh_sha256"] = _digest(inputs["mesh"])
    if "measurements" in inputs:
        inputs["measurements"] = os.path.abspath(os.path.expanduser(inputs["measurements"]))
        record["measurements_sha256"] = _digest(inputs["measurements"])
    return record


def _digest(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
