"""The subcommands and their options. Imports nothing heavy, so that --help is quick."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

from ..errors import InputError, suggestion

COMMANDS = {
    "solve": "solve one problem",
    "compare": "solve it by the reduced and by the mixed method, and compare",
    "sweep": "solve it for several values of lambda",
    "adapt": "solve it on adaptively refined meshes",
}


SOLVED = 0
NOT_SOLVED = 1
BAD_INPUT = 2
INTERRUPTED = 130  # as a shell reports a process that SIGINT has ended


@dataclass(frozen=True)
class Option:
    """An option of the command line, which is also a key of problem files.

    Attributes:
        metavar: what stands for its value in the help, and tells the value's kind. A switch has None.
        commands: the subcommands that take it.
        repeatable: its values make a list.
    """

    metavar: str | None
    help: str
    commands: tuple[str, ...] = tuple(COMMANDS)
    repeatable: bool = False

    @property
    def is_switch(self) -> bool:
        return self.metavar is None


@dataclass(frozen=True)
class CommandLine:
    """The subcommand, the problem file, and the options that were given, as text."""

    command: str
    file: str | None
    options: dict[str, Any]


BY_REGION = "[TAGS=]EXPR"  # one formula for the whole domain, or one for each group of cell tags

OPTIONS = {
    "mesh": Option(
        "MESH", "a mesh file, or interval:N, square:N, cube:N, lshape:N, disk:LEVEL or ball:LEVEL"
    ),
    "mesh-tags": Option(
        "FILE", "tags of the mesh's facets or cells in a file of their own; repeatable", repeatable=True
    ),
    "scale": Option("FACTORS", "multiply the coordinates: 0.001 for millimetres, or 2,0.5 for each axis"),
    "target": Option("EXPR", "the state to come close to; a vector has commas, as in x*y,0"),
    "lam": Option(
        "LAMBDA",
        "the weight of the control's norm, above 0; auto chooses it from the measurements; "
        "for sweep, a list such as 1,0.1,0.01",
    ),
    "reference": Option(
        "EXPR", "what lambda pulls the control towards (default: 0); or fixed, for the fixed values"
    ),
    "lower": Option("EXPR", "the lower bound on the control; with actuators, one number or one for each"),
    "upper": Option("EXPR", "the upper bound on the control, likewise"),
    "state-lower": Option("EXPR", "the lower bound on the state"),
    "state-upper": Option("EXPR", "the upper bound on the state"),
    "equation": Option("NAME", "poisson (default), stokes or navier-stokes"),
    "source": Option(
        BY_REGION, "the right-hand side (default: 0); repeatable by region, as in chip=1e6", repeatable=True
    ),
    "conductivity": Option(
        BY_REGION, "of the diffusion (default: 1); repeatable by region, as in copper=400", repeatable=True
    ),
    "advection": Option("VECTOR", "the velocity that carries the state, such as 10,5"),
    "reaction": Option("EXPR", "a term in u and the position, such as 10*u^3"),
    "supg": Option(None, "stabilise the advection by streamline diffusion"),
    "viscosity": Option("NU", "of a flow (default: 1)"),
    "objective": Option("NAME", "dissipation, vorticity or drag, in place of a target"),
    "measurements": Option(
        "FILE",
        "a CSV file with the columns (t,) x, (y, z,) value, (weight); or with --sensor, a logger's file",
    ),
    "sensor": Option(
        "COLUMN=X,Y",
        "a column of the logger's file and its position, such as T2=0.05,0.1; repeatable",
        repeatable=True,
    ),
    "time-column": Option("COLUMN", "of the logger's file: a header, a part of one, or a number such as #2"),
    "time-format": Option(
        "FORMAT", "of that column, such as %d/%m/%y %H:%M; for numbers ms, s, min, h, d or excel"
    ),
    "noise": Option("SIGMA", "the standard deviation of a reading, for --lam auto and for error bars"),
    "end-time": Option(
        "T", "makes the problem depend on the time t, from 0 to T (default: a logger's last row)"
    ),
    "steps": Option("N", "the number of time steps (default: T over a logger's median spacing)"),
    "scheme": Option("NAME", "euler (default) or crank-nicolson"),
    "initial-state": Option("EXPR", "the state at t = 0 (default: 0); or the file of a saved solution"),
    "capacity": Option(
        BY_REGION,
        "the factor of du/dt, such as density times specific heat (default: 1); repeatable by region",
        repeatable=True,
    ),
    "final-target": Option("EXPR", "the state to come close to at the end"),
    "smoothing": Option("T", "a time that weighs the control's rate of change (default: 0)"),
    "direction": Option("VECTOR", "control one amplitude per node, along this vector, or normal or tangent"),
    "zero-net-flux": Option(None, "the control of a flow blows in as much as it sucks out"),
    "control-on": Option(
        "TAGS", "the controlled boundary, such as bottom,right (default: all but fixed parts and walls)"
    ),
    "actuator": Option(
        "TAGS=SHAPE",
        "control one amplitude of this shape, such as top=x; nx, ny, nz are the inward normal; repeatable",
        repeatable=True,
    ),
    "fixed": Option(
        "TAGS=EXPR", "given boundary values, such as left,top=0.1*y; repeatable", repeatable=True
    ),
    "convection": Option(
        "TAGS=H,AMBIENT", "a wall that loses H*(u - AMBIENT), such as top=50,295; repeatable", repeatable=True
    ),
    "flux": Option("TAGS=EXPR", "a wall with this inflow, such as left=2*y; repeatable", repeatable=True),
    "observe": Option("WHERE", "where the target counts: cell tags, or a condition such as x<0.5"),
    "control-norm": Option("NORM", "h1 (default), seminorm, l2 or slobodeckij"),
    "robin": Option("EPS", "replace u = g by EPS du/dn + u = g; needs the norm l2 or slobodeckij"),
    "degree": Option("P", "the element degree: 1 (default), 2 (default in a flow) or 3"),
    "discretisation": Option("NAME", "continuous (default), raviart-thomas or interior-penalty"),
    "method": Option("NAME", "reduced (default) or mixed", ("solve", "sweep", "adapt")),
    "optimizer": Option("NAME", "preconditioned (default) or lbfgsb"),
    "tol": Option("TOL", "the relative error of the state is at most 100 TOL (default: 1e-8)"),
    "max-iterations": Option("N", "default: 2000"),
    "max-dofs": Option("N", "stop before a mesh with more unknowns (default: 10000)", ("adapt",)),
    "uniform": Option(None, "refine every cell, for comparison", ("adapt",)),
    "json": Option(None, "print one JSON object, and nothing else"),
    "out": Option("DIR", "write the results and pictures there"),
}
_EXAMPLE = (
    'example: dbc-reduced solve --mesh square:64 --target "x*(1-y)-0.35" --lam 1e-2 --lower 0 --out results'
)
_STATUS = "exit status: 0 solved; 1 not converged, out of memory, or the methods disagree; 2 bad input"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError("command line", message)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:
        from .. import __version__

        print(parser.prog, __version__)
        parser.exit()


def parse_arguments(arguments: Sequence[str]) -> CommandLine:
    """Raises `InputError` for a mistake, and `SystemExit` after printing the help or the version."""
    known, unknown = _parser().parse_known_args(_with_values_attached(arguments))
    options = vars(known)
    command = options.pop("command")
    file = options.pop("file")
    if unknown:
        _reject(unknown[0], command)
    return CommandLine(command, file, options)


def _parser() -> _Parser:
    style: dict[str, Any] = {
        "allow_abbrev": False,
        "epilog": f"{_EXAMPLE}\n{_STATUS}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    parser = _Parser(
        "dbc-reduced", description="Dirichlet boundary control of diffusion, advection and flow.", **style
    )
    parser.add_argument(
        "--version", action=_Version, nargs=0, default=argparse.SUPPRESS, help="show the version and exit"
    )
    commands = parser.add_subparsers(dest="command", required=True)
    for command, purpose in COMMANDS.items():
        subparser = commands.add_parser(
            command, help=purpose, description=f"{purpose.capitalize()}.", **style
        )
        subparser.add_argument(
            "file", nargs="?", metavar="PROBLEM.toml", help="its keys are the option names"
        )
        for name, option in OPTIONS.items():
            if command in option.commands:
                _add_option(subparser, name, option)
    return parser


def _add_option(parser: argparse.ArgumentParser, name: str, option: Option) -> None:
    """An option that is not given gets no default, so that the problem file's value holds."""
    text = option.help.replace("%", "%%")  # argparse fills in fields
    common: dict[str, Any] = {"dest": name, "default": argparse.SUPPRESS, "help": text}
    if option.is_switch:
        parser.add_argument(f"--{name}", action="store_true", **common)
    else:
        action = "append" if option.repeatable else "store"
        parser.add_argument(f"--{name}", action=action, metavar=option.metavar, **common)


def _with_values_attached(arguments: Sequence[str]) -> list[str]:
    """argparse would take the value in `--target -x` for an option."""
    awaiting_values = {f"--{name}" for name, option in OPTIONS.items() if not option.is_switch}
    joined: list[str] = []
    for word in arguments:
        if joined and joined[-1] in awaiting_values and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _reject(word: str, command: str) -> NoReturn:
    name = word.lstrip("-").partition("=")[0]
    if word.startswith("--") and name in OPTIONS:
        raise InputError(
            f"--{name}", f"is an option of {', '.join(OPTIONS[name].commands)}, not of {command}"
        )
    if word.startswith("-") and name:
        hint = suggestion(f"--{name}", [f"--{known}" for known in OPTIONS])
        raise InputError(word.partition("=")[0], f"unknown option{hint}")
    raise InputError("command line", f"unexpected {word!r}; put quotes around a value that holds spaces")
