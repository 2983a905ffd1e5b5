"""Runs a subcommand: sets the problem up, solves it, prints the figures and writes the results."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from ..errors import ConvergenceWarning, InputError, LinearSolveError, MeshWarning, printable
from ..fem.parallel import failing_together, interrupted_together, on_root, warn_together
from ..fem.progress import announce
from ..fem.tags import boundary_parts
from ..history import INTERRUPTED
from ..io.atomic import require_writable
from ..io.inputs import recording_inputs
from ..io.report import as_json, by_actuator, figure_rows, shown, table, with_named_amplitudes
from ..io.results.directory import CORNER, Corner, names_for, require_spared, sha256_of, write_results
from ..io.results.samples import Samples, sample
from ..methods import solve
from ..problem import Problem
from ..solution import Solution
from ..studies.adaptivity import adapt
from ..studies.comparison import compare
from ..studies.sweeps import sweep
from .options import NOT_SOLVED, SOLVED, CommandLine
from .settings import Settings
from .status_line import StatusLine

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURE_OF_SERIES = {"sweep": "lcurve", "adapt": "adaptation"}
_POINTS_OF_A_CORNER = 3
_REFERENCE_WARNING = "the regularisation pulls"  # its first words


@dataclass(frozen=True)
class Outcome:
    """What a subcommand has computed.

    Attributes:
        solution: the one that --out writes.
        summary: the figures that --json prints.
        text: what is printed without --json; by default, the summary as a table.
        plots: for each further picture, by its name, what draws it.
        uncontrolled: the same flow without control.
        corner: the solution at the corner of a sweep's L-curve.
    """

    solution: Solution
    summary: Mapping[str, object]
    success: bool
    text: str | None = None
    plots: Mapping[str, Callable[[], "Figure | None"]] = field(default_factory=dict)
    uncontrolled: Solution | None = None
    corner: Solution | None = None


def run(command_line: CommandLine, status_line: StatusLine) -> int:
    """Return the exit status. An `InputError` names the option or the key that the user wrote."""
    comm = MPI.COMM_WORLD
    with recording_inputs() as inputs:
        settings = Settings(command_line, comm)
        try:
            with _warnings_in_the_users_terms(settings):
                problem = _set_up(settings, inputs, comm)
                # Studies pose the problem anew for each step, and this would be said each time.
                warnings.filterwarnings("ignore", message=_REFERENCE_WARNING)
                outcome = _compute(problem, settings, status_line)
                _report(outcome, settings, inputs, status_line, comm)
        except InputError as error:
            raise InputError(settings.place_of(error.subject), settings.with_options(error.cause)) from None
    return SOLVED if outcome.success else NOT_SOLVED


@contextmanager
def _warnings_in_the_users_terms(settings: Settings) -> Iterator[None]:
    show = warnings.showwarning
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *origin: show(settings.reworded(str(message)), *origin)
        yield


def _set_up(settings: Settings, inputs: list[Path], comm: MPI.Comm) -> Problem:
    """Whatever can be refused is refused before the solve. `inputs` gains the files that are read."""
    folder = settings.folder
    with interrupted_together(comm):  # each of these blocks ends at a point where the ranks can stop
        settings.check()
        if folder is not None:
            _require_writable(folder, comm)
    announce("reading the mesh and the data")
    with interrupted_together(comm):
        mesh = settings.mesh()
    with interrupted_together(comm):
        problem = settings.problem_on(mesh)
    if folder is not None:
        may_have_corner = len(settings.lams()) >= _POINTS_OF_A_CORNER
        names = names_for(problem, _PICTURE_OF_SERIES.get(settings.command), may_have_corner)
        with failing_together(comm):
            require_spared(inputs, folder, names)
    return problem


def _require_writable(folder: Path, comm: MPI.Comm) -> None:
    try:
        require_writable(folder, comm)
    except InputError as error:
        raise InputError("out", f"{error.subject} {error.cause}") from None


def _compute(problem: Problem, settings: Settings, status_line: StatusLine) -> Outcome:
    options = settings.solve_options() | {"callback": status_line.show_iteration}
    outcome = _outcome_of(problem, settings, options)
    if outcome.solution.pressure is None:
        return outcome
    return _with_flow_figures(outcome, problem, settings)


def _outcome_of(problem: Problem, settings: Settings, options: dict[str, Any]) -> Outcome:
    command = settings.command
    if command == "solve":
        solution = solve(problem, **options)
        return Outcome(solution, solution.summary(), solution.converged)
    if command == "compare":
        comparison = compare(problem, **options)
        summary = comparison.summary()
        control = _control_as_text([summary["reduced"], summary["mixed"]], "method")
        return Outcome(comparison.reduced, summary, comparison.agree, f"{control}\n\n{comparison}")
    series = sweep(problem, settings.lams(), **options) if command == "sweep" else adapt(problem, **options)
    summary = series.summary()
    control = _control_as_text([step.summary() for step in series], "lam")
    plots = {_PICTURE_OF_SERIES[command]: series.plot}
    outcome = Outcome(series[-1], summary, series.converged, f"{control}\n\n{series}", plots)
    if command == "sweep" and settings.folder is not None:
        return _with_files_of_sweep(outcome, series)
    return outcome


def _control_as_text(summaries: list[dict[str, Any]], label: str) -> str:
    """What a study's table leaves out: the controlled parts, and a column of amplitudes for each solve."""
    first = summaries[0]
    parts = table([["control_on", shown("control_on", first["control_on"])]])
    if "actuators" not in first:
        return parts
    headers = [f"actuator \\ {label}", *(shown(label, summary[label]) for summary in summaries)]
    columns = [by_actuator(summary, "amplitudes") for summary in summaries]
    rows = [[name, *(shown("amplitudes", column[name]) for column in columns)] for name in columns[0]]
    return f"{parts}\n\n{table(rows, headers)}"


def _with_files_of_sweep(outcome: Outcome, series: Sequence[Solution]) -> Outcome:
    """The usual files show the last solve, which is seldom the best. So say that, and add the corner's."""
    lam = outcome.solution.lam
    at_corner = [step for step in series if step.converged and step.lam == outcome.summary["corner"]]
    remark = f"The files show the last solve, with lam = {shown('lam', lam)}."
    if at_corner:
        remark += f" Those named {CORNER}* show the corner."
    return replace(
        outcome,
        summary={**outcome.summary, "lam_of_files": lam},
        text=f"{outcome.text}\n\n{remark}",
        corner=at_corner[-1] if at_corner else None,
    )


# What the command adds for a flow


def _with_flow_figures(outcome: Outcome, problem: Problem, settings: Settings) -> Outcome:
    """The flow without control is for the pictures, so it is solved only if they are written."""
    solution = outcome.solution
    uncontrolled = None
    if settings.folder is not None and not solution.message.startswith(INTERRUPTED):
        uncontrolled = _without_control(problem, solution)
    summary = dict(outcome.summary)
    if settings.command == "solve":
        summary |= _forces_of(solution)
        if uncontrolled is not None:
            summary["uncontrolled"] = {"cost": uncontrolled.cost, **_forces_of(uncontrolled)}
    outcome = replace(outcome, summary=summary, uncontrolled=uncontrolled)
    if "forces" in summary and solution.times is not None:
        remark = "The forces are those of the last step. With --out, forces.csv has those of all."
        return replace(outcome, text=f"{_figures_as_text(summary)}\n\n{remark}")
    return outcome


def _forces_of(solution: Solution) -> dict[str, dict[str, list[float]]]:
    """The force and the total force on each part of the boundary, by its name or else by its tag."""
    announce("computing the forces")
    forces = {}
    total_forces = {}
    for part in boundary_parts(solution.state.function_space().mesh()):
        with suppress(InputError):  # it tags facets inside the domain
            forces[part] = (solution.force(part) + 0.0).tolist()  # the sum turns −0 into 0
            total_forces[part] = (solution.force(part, total=True) + 0.0).tolist()
    return {"forces": forces, "total_forces": total_forces}


def _without_control(problem: Problem, solution: Solution) -> Solution | None:
    """One forward solve, with the factorisations of `solution`. If it fails, a warning says why."""
    announce("solving the flow without control")
    try:
        with warnings.catch_warnings():
            for category in (ConvergenceWarning, MeshWarning):
                warnings.simplefilter("ignore", category)
            uncontrolled = solve(
                replace(problem, lam=solution.lam, noise=None, lower=0, upper=0), initial=solution
            )
        if uncontrolled.converged:
            return uncontrolled
        cause = uncontrolled.message
    except InputError as error:
        cause = error.cause
    except LinearSolveError as error:
        cause = str(error)
    cause = cause.partition("; ")[0]  # the cure is for a problem that the user posed
    message = f"the flow without control is left out of the results. With g = 0: {cause}"
    warn_together(problem.mesh.comm, message, UserWarning)
    return None


# Printing and writing


def _report(
    outcome: Outcome, settings: Settings, inputs: list[Path], status_line: StatusLine, comm: MPI.Comm
) -> None:
    """The figures come first, and neither they nor the files are lost if the other cannot be written."""
    if settings.values.get("json"):
        text = as_json(outcome.summary)
    else:
        text = outcome.text or _figures_as_text(outcome.summary)
    with status_line.hidden():
        unprinted = on_root(comm, lambda: _print(text))
    if settings.folder is not None:
        announce(f"writing {settings.folder}")
        record = on_root(comm, lambda: _record_of(settings)) | {"ranks": comm.size}
        _write(settings.folder, outcome, record, inputs)
    if unprinted is not None:
        raise InputError("standard output", f"cannot be written: {unprinted.strerror}")


def _figures_as_text(summary: Mapping[str, object]) -> str:
    return table(figure_rows(with_named_amplitudes(summary)))


def _print(text: str) -> OSError | None:
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # as Python had it; PETSc aborts on a closed pipe
    try:
        print("\n".join(map(printable, text.split("\n"))), flush=True)
    except OSError as error:
        with open(os.devnull, "w") as nowhere:  # or Python would try again at exit, and report that too
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        return error
    return None


def _record_of(settings: Settings) -> dict[str, object]:
    """What it takes to repeat the run."""
    options = {name: value for name, value in settings.values.items() if name not in ("json", "out")}
    record: dict[str, object] = {"command": settings.command, "inputs": options}
    if os.path.isfile(options["mesh"]):
        options["mesh"] = os.path.abspath(options["mesh"])
        record["mesh_sha256"] = sha256_of(Path(options["mesh"]))
    if "mesh-tags" in options:
        options["mesh-tags"] = [os.path.abspath(path) for path in options["mesh-tags"]]
    if "measurements" in options:
        options["measurements"] = os.path.abspath(os.path.expanduser(options["measurements"]))
        record["measurements_sha256"] = sha256_of(Path(options["measurements"]))
    if settings.saved_start is not None:
        options["initial-state"] = os.path.abspath(settings.saved_start)
        record["initial_state_sha256"] = sha256_of(Path(settings.saved_start))
    return record


def _write(folder: Path, outcome: Outcome, record: Mapping[str, object], inputs: list[Path]) -> None:
    from ..plot.animation import animation  # Matplotlib is slow to import
    from ..plot.solution import separate_pictures

    further = {name: plot() for name, plot in outcome.plots.items()}
    uncontrolled = None if outcome.uncontrolled is None else sample(outcome.uncontrolled)

    def draw(samples: Samples) -> dict[str, "Figure"]:
        drawn = {name: figure for name, figure in further.items() if figure is not None}
        return {**separate_pictures(outcome.solution, samples, uncontrolled), **drawn}

    corner = None
    if outcome.corner is not None:
        corner = Corner(outcome.corner, partial(separate_pictures, outcome.corner, uncontrolled=uncontrolled))
    summary = {**outcome.summary, **record}
    animate = partial(animation, outcome.solution)
    write_results(folder, outcome.solution, summary, draw, spared=inputs, corner=corner, animate=animate)
