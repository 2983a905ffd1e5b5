"""The options and the TOML problem file together, as the arguments of the library."""

import os
import re
import tomllib
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import firedrake as fd
import h5py
from mpi4py import MPI

from ..errors import InputError, require_choice, suggestion
from ..fem.checks import positive_number, whole_number
from ..fem.parallel import on_root
from ..fem.tags import names_of
from ..io.expressions import ColumnOfLog, holds_reading, parse_expression, parse_list
from ..io.meshes.reading import read_mesh
from ..io.saved.checkpoint import load
from ..io.text import plain_text, read_bytes
from ..model.control import NAMED_DIRECTIONS
from ..model.equations.choice import EQUATIONS
from ..model.reference import FIXED
from ..model.time.grid import Time, with_logged_defaults
from ..problem import AUTO, Problem
from .options import BY_REGION, OPTIONS, CommandLine

if TYPE_CHECKING:
    from ..io.loggers.log import Log

# The options that need no mesh to be understood, by the function that takes them.
_OF_PROBLEM = (
    "equation",
    "discretisation",
    "objective",
    "control-norm",
    "robin",
    "viscosity",
    "degree",
    "control-on",
    "supg",
    "zero-net-flux",
    "noise",
)
_OF_LOG = ("time-column", "time-format")
_OF_TIME = ("end-time", "steps", "scheme", "smoothing")
_DATA_OF_TIME = ("initial-state", "capacity", "final-target")
_OF_SOLVE = ("method", "optimizer", "tol", "max-iterations", "max-dofs", "uniform")
_IN_A_FORMULA = re.compile(r"[<>≤≥=*^(]|(?i:field|reading):")  # and in no list of tags
_FORMULAS = ("EXPR", "VECTOR", "WHERE")  # the kinds of options that need the mesh
_INSTEAD_OF_TARGET = ("objective", "measurements", "state-lower", "state-upper", "final-target")
_OPTION_OF_KEYWORD = {  # where the two have different names
    "tags": "mesh-tags",
    "actuators": "actuator",
    "sensors": "sensor",
    "end": "end-time",
    "time": "end-time",
}
_KEYWORD_OF_OPTION = {"actuator": "actuators", "end-time": "end"}
_KEYWORD_OF_LOG = re.compile(r"\btime_(column|format)\b")
_FILE_NAME = re.compile(r"[^:]*[^\W\d]\w*\.[^\W\d]\w*|.*\.(h5|hdf5)", re.IGNORECASE)  # and no formula
_WORDS = {"reference": (FIXED,), "direction": NAMED_DIRECTIONS}  # which may stand in place of a formula
_BY_PART = {  # the options that pair tags with a formula, each with an example
    "fixed": "left,top=0.1*y",
    "flux": "left=2*y",
    "convection": "top,left=50,295",
    "actuator": "top,right=x",
    "source": "chip=1e6",
    "conductivity": "copper=400",
    "capacity": "copper=3.4e6",
}


class Settings:
    """All that the user has set. An option overrides the problem file.

    Attributes:
        command: the subcommand.
        values: the text of each option that is set and that the subcommand takes. A repeatable one has
            a list, unless it is one formula for the whole domain.
    """

    def __init__(self, command_line: CommandLine, comm: MPI.Comm) -> None:
        self._command_line = command_line
        self._comm = comm
        self.command = command_line.command
        file = command_line.file
        from_file = {} if file is None else on_root(comm, lambda: read_problem_file(Path(file)))
        given = from_file | command_line.options
        self.values = {name: text for name, text in given.items() if self.command in OPTIONS[name].commands}
        for name, entries in self.values.items():
            if OPTIONS[name].metavar == BY_REGION and not any(map(_names_a_region, entries)):
                self.values[name] = entries[-1]  # as with any option that is not a list, the last counts

    @property
    def folder(self) -> Path | None:
        """Where the results go."""
        return Path(os.path.expanduser(self.values["out"])) if "out" in self.values else None

    def place_of(self, subject: str) -> str:
        """Where the user set the argument that an error names."""
        name = _OPTION_OF_KEYWORD.get(subject, subject.replace("_", "-"))
        if name not in OPTIONS:
            return subject
        if name in self.values and name not in self._command_line.options:
            return f"{self._command_line.file}: {_KEY_OF_OPTION.get(name, name)}"
        return f"--{name}"

    def with_options(self, cause: str) -> str:
        """The text with options in place of the keywords of `read_log`."""
        return _KEYWORD_OF_LOG.sub(r"--time-\1", cause)

    def reworded(self, warning: str) -> str:
        """A warning of the library, with options in place of its keywords."""
        subject, colon, cause = warning.partition(": ")
        if colon:
            warning = f"{self.place_of(subject)}: {self.with_options(cause)}"
        cure = f"--reference {FIXED}" if self._command_line.file is None else f'reference = "{FIXED}"'
        return warning.replace(f'reference="{FIXED}"', cure)

    def check(self) -> None:
        """Check all that needs no mesh, which may take long to build."""
        aims = self.values.keys() & _INSTEAD_OF_TARGET
        needs_target = not aims or (aims == {"measurements"} and self._log_gives_data_only())
        for name in ("mesh", "target", "lam") if needs_target else ("mesh", "lam"):
            if name not in self.values:
                raise InputError(name, "is required, as an option or in a problem file")
        for name, value in self.values.items():
            texts = value if isinstance(value, list) else [value]
            if any(isinstance(text, str) and not text.strip() for text in texts):
                raise InputError(name, "is empty")
            if name in _BY_PART and isinstance(value, list):
                _pairs(name, value)
        self.lams()
        self._scale()
        self.solve_options()
        self._check_log_and_time()

    def _check_log_and_time(self) -> None:
        _positions_as_text(self.values.get("sensor", []))
        for name in ("sensor", *_OF_LOG):
            if name in self.values and "measurements" not in self.values:
                raise InputError(name, "needs a logger's file; give it as --measurements")
            if name in self.values and not self._has_log():
                raise InputError(name, "is for a logger's file; name its columns with --sensor COLUMN=X,Y")
        for name in (*_OF_TIME, *_DATA_OF_TIME):
            if name in self.values and not self._has_time():
                raise InputError(name, "is for a problem in time, and this one is steady; set --end-time")
        self._keywords(_OF_TIME)

    def _has_time(self) -> bool:
        return "end-time" in self.values or self._has_log()

    def _has_log(self) -> bool:
        return "sensor" in self.values or self._log_gives_data_only()

    def _log_gives_data_only(self) -> bool:
        """Whether formulas read columns of the measurements, and none is fitted."""
        formulas = (str(self.values[name]) for name in self._formulas())
        is_read = "measurements" in self.values and any(map(holds_reading, formulas))
        return is_read and "sensor" not in self.values

    def _formulas(self) -> list[str]:
        return [name for name in self.values if name in _BY_PART or OPTIONS[name].metavar in _FORMULAS]

    @cached_property
    def _log(self) -> "Log | None":
        if not self._has_log():
            return None
        from ..io.loggers.log import read_log  # pandas is slow to import

        return on_root(self._comm, lambda: read_log(self.values["measurements"], **self._keywords(_OF_LOG)))

    @cached_property
    def saved_start(self) -> str | None:
        """The path of the saved solution that is the initial state, if that is no formula."""
        path = os.path.expanduser(self.values.get("initial-state", "").strip())
        return path if _names_a_solution(path, Path(path)) else None

    def lams(self) -> list[Any]:
        """The values of λ: several for a sweep, and otherwise one, which may be "auto"."""
        text = self.values["lam"].strip().strip("[]")
        if text.lower() == AUTO:
            if self.command == "sweep":
                raise InputError("lam", "sweep takes a list of numbers; auto is for solve")
            return [AUTO]
        if self.command == "sweep":
            entries = _listed_numbers("lam", text)
        elif "," in text and not re.fullmatch(r"\d+,\d+", text):
            raise InputError("lam", f"takes one number, got {text!r}; a list is for sweep")
        else:
            entries = [_number("lam", text)]
        return [positive_number("lam", entry) for entry in entries]

    def solve_options(self) -> dict[str, Any]:
        """The keywords for `solve`, or for the study that the subcommand runs."""
        return self._keywords(_OF_SOLVE)

    def mesh(self) -> fd.MeshGeometry:
        """Read the mesh. The disk and the ball get cells of the elements' degree."""
        degree = self._keywords(_OF_PROBLEM).get("degree", EQUATIONS[self._equation()].default_degree)
        keywords: dict[str, Any] = {"tags": self.values.get("mesh-tags", [])}
        if "scale" in self.values:
            keywords["scale"] = self._scale()
        return read_mesh(self.values["mesh"], degree=whole_number("degree", degree, 1, 3), **keywords)

    def problem_on(self, mesh: fd.MeshGeometry) -> Problem:
        """The problem, with the first value of λ."""
        data = {_as_keyword(name): self._datum(name, mesh) for name in self._formulas()}
        if self._has_time():
            of_time = {key: data.pop(key) for key in map(_as_keyword, _DATA_OF_TIME) if key in data}
            data["time"] = Time(**self._keywords(_OF_TIME), **of_time)
        if self._log is None:
            data["measurements"] = self.values.get("measurements")
        elif "sensor" in self.values:
            data["measurements"] = self._log.at(_positions(self.values["sensor"], mesh))
        else:
            data["time"] = with_logged_defaults(data["time"], self._log.times)
        return Problem(mesh, lam=self.lams()[0], **self._keywords(_OF_PROBLEM), **data)

    def _scale(self) -> float | tuple[float, ...]:
        """One factor for all axes, or one for each."""
        text = self.values.get("scale", "1").strip().strip("[]()")
        entries = _listed_numbers("scale", text)
        factors = tuple(positive_number("scale", entry) for entry in entries)
        return factors[0] if len(factors) == 1 else factors

    def _equation(self) -> str:
        name = self._keywords(_OF_PROBLEM).get("equation", "poisson")
        require_choice("equation", name, EQUATIONS)
        return name

    def _keywords(self, names: tuple[str, ...]) -> dict[str, Any]:
        given = [name for name in names if name in self.values]
        return {_as_keyword(name): _converted(name, self.values[name]) for name in given}

    def _datum(self, name: str, mesh: fd.MeshGeometry) -> Any:
        """The value of an option that holds formulas, as `Problem` takes it."""
        text = self.values[name]
        vector = EQUATIONS[self._equation()].has_vector_state or OPTIONS[name].metavar == "VECTOR"
        readings = None if self._log is None else self._log.__getitem__
        if isinstance(text, list):
            return _data_by_part(name, text, mesh, vector, readings)
        if name == "reaction":
            return lambda u: parse_expression(name, text, mesh, state=u, readings=readings)
        if name == "observe":
            return _observed_part(text.strip(), mesh, readings)
        if name == "initial-state" and self.saved_start is not None:
            return load(self.saved_start, comm=mesh.comm)
        if name in ("lower", "upper") and "actuator" in self.values:
            count = len(self.values["actuator"])
            expected = "one number" if count == 1 else f"one number, or one for each of the {count} actuators"
            return parse_list(name, text, mesh, (1, count), expected, readings)
        word = text.strip().lower()
        if word in _WORDS.get(name, ()):
            return word
        hint = suggestion(word, _WORDS.get(name, ()))
        if hint and word.isalpha():
            raise InputError(name, f"unknown name {text.strip()!r}{hint}")
        return parse_expression(name, text, mesh, vector, readings=readings)


def _as_keyword(name: str) -> str:
    return _KEYWORD_OF_OPTION.get(name, name.replace("-", "_"))


def _converted(name: str, text: Any) -> object:
    """The library checks the value. A count that is not whole stays a float, so that it is refused there."""
    kind = OPTIONS[name].metavar
    if kind in ("NAME", "NORM"):
        return text.strip().lower()
    if kind in ("EPS", "TOL", "NU", "SIGMA", "T"):
        return _number(name, text)
    if kind in ("N", "P"):
        number = _number(name, text)
        return int(number) if number.is_integer() else number
    return text


def _number(name: str, text: str) -> float:
    try:
        return float(re.sub("[−–]", "-", text))
    except ValueError:
        raise _no_number(name, text.strip()) from None


def _listed_numbers(name: str, text: str) -> list[float]:
    """A list of positive numbers, in which 0,01 can only be a slip for 0.01."""
    decimal_comma = re.search(r"(?<![\w.+-])0,\d+", text)
    if decimal_comma:
        raise _no_number(name, decimal_comma[0])
    return [_number(name, entry) for entry in text.rstrip(",").split(",")]


def _no_number(name: str, text: str) -> InputError:
    has_decimal_comma = re.fullmatch(r"-?\d+,\d+\S*", text)
    cure = f"; decimals take a point: write {text.replace(',', '.')}" if has_decimal_comma else ""
    return InputError(name, f"expected a number, got {text!r}{cure}")


def _names_a_region(entry: str) -> bool:
    """Whether it reads TAGS=EXPR. In a formula, = belongs to a comparison or to the name of a field."""
    before, equals, after = entry.partition("=")
    is_comparison = before.endswith(("<", ">", "!")) or after.startswith("=")
    is_in_brackets = before.count("(") > before.count(")")
    is_in_a_name = "field:" in before.lower() or holds_reading(before)
    return bool(equals) and not (is_comparison or is_in_brackets or is_in_a_name)


def _pairs(name: str, entries: list[str]) -> list[tuple[str, str]]:
    """The tags and the formula of each entry. Only actuators may share their tags."""
    pairs: list[tuple[str, str]] = []
    for entry in entries:
        if OPTIONS[name].metavar == BY_REGION and not _names_a_region(entry):
            cause = f"{entry!r} is for the whole domain, and other entries are by region; give each its tags"
            raise InputError(name, cause)
        tags, equals, formula = (part.strip() for part in entry.partition("="))
        if not (tags and equals):
            form = "TAGS=EXPR" if OPTIONS[name].metavar == BY_REGION else OPTIONS[name].metavar
            raise InputError(name, f"expected {form}, such as {_BY_PART[name]}, got {entry!r}")
        if name != "actuator" and any(tags == earlier for earlier, _ in pairs):
            raise InputError(name, f"{tags!r} is given twice")
        pairs.append((tags, formula))
    return pairs


def _data_by_part(
    name: str, entries: list[str], mesh: fd.MeshGeometry, vector: bool, readings: ColumnOfLog | None
) -> object:
    pairs = _pairs(name, entries)
    if name == "actuator":
        return [
            (tags, parse_expression(name, shape, mesh, vector, normal=True, readings=readings))
            for tags, shape in pairs
        ]
    if name == "convection":
        expected = "the transfer coefficient and the ambient value"
        return {tags: parse_list(name, formulas, mesh, (2,), expected, readings) for tags, formulas in pairs}
    return {tags: parse_expression(name, formula, mesh, vector, readings=readings) for tags, formula in pairs}


def _positions_as_text(entries: list[str]) -> dict[str, str]:
    """Each sensor's column and position. A column's name may hold an equals sign."""
    positions = {}
    for entry in entries:
        column, _, position = (part.strip() for part in entry.rpartition("="))
        if not (column and position):
            raise InputError("sensor", f"expected COLUMN=X,Y, such as T2=0.05,0.1, got {entry!r}")
        if column in positions:
            raise InputError("sensor", f"{column!r} is given twice")
        positions[column] = position
    return positions


def _positions(entries: list[str], mesh: fd.MeshGeometry) -> dict[str, Any]:
    dimension = mesh.geometric_dimension
    axes = ", ".join("xyz"[:dimension])
    return {
        column: parse_list("sensor", text, mesh, (dimension,), f"the position {axes} of {column!r}")
        for column, text in _positions_as_text(entries).items()
    }


def _names_a_solution(text: str, path: Path) -> bool:
    """Whether an initial state is a file. One that happens to be called x or 0 hides no formula."""
    return _FILE_NAME.fullmatch(text.strip()) is not None or (os.path.isfile(path) and h5py.is_hdf5(path))


def _observed_part(text: str, mesh: fd.MeshGeometry, readings: ColumnOfLog | None) -> object:
    """Either tags of cells, or a condition."""
    if text in names_of(mesh)["cell"] or not _IN_A_FORMULA.search(text):
        return text
    condition = parse_expression("observe", text, mesh, readings=readings)
    if isinstance(condition, float):
        raise InputError("observe", "the condition must depend on the position")
    return condition


# Problem files. Their keys are the option names.

_MAY_BE_LISTS = (
    "lam",
    "control-on",
    "observe",
    "scale",
    "target",
    "reference",
    "lower",
    "upper",
    "advection",
    "direction",
    "initial-state",
    "final-target",
)
_KEY_OF_OPTION = {"sensor": "sensors"}  # a file may have either
# Keys that slip into a table above them. Regions and heated walls may well be called "source" or "target".
_NO_TAGS = ("mesh", "lam", *(name for name in OPTIONS if "-" in name))
_NO_FIXED_TAGS = (*_NO_TAGS, "target", "source")
_BUILT_IN_MESH = re.compile(r"[^./\\]{2,}:[^/\\]*")  # such as square:64, but not C:plate.msh
_COMMENT = re.compile(rb"(?m)^([^\"'#\n]*(?:\"[^\"\\\n]*\"[^\"'#\n]*)*)#.*$")  # group 1 is what precedes it
_UNQUOTED_START = re.compile(r"^[^\"'#\n]*", re.MULTILINE)
_LITERAL = re.compile(r"^([^\"'#\n]*=\s*)(true|false|[-+]?inf)(?=\s*(?:#|$))", re.IGNORECASE | re.MULTILINE)
_LONGEST_QUOTED_LINE = 80  # characters


def read_problem_file(path: Path) -> dict[str, Any]:
    """The file's entries in the form that the command line gives them."""
    entries: dict[str, Any] = {}
    for key, value in _parse(path).items():
        name = key.strip().lower().replace("_", "-")
        name = next((option for option, alias in _KEY_OF_OPTION.items() if alias == name), name)
        if name not in OPTIONS:
            raise InputError(str(path), f"unknown key {key!r}{suggestion(name, OPTIONS)}")
        if name in entries:
            raise InputError(str(path), f"the key {name!r} is given twice")
        entries[name] = _as_option(f"{path}: {_KEY_OF_OPTION.get(name, name)}", name, value)

    folder = path.parent
    if "mesh" in entries and not _BUILT_IN_MESH.fullmatch(entries["mesh"]):
        entries["mesh"] = _located(folder, entries["mesh"], any_case=True)
    if "mesh-tags" in entries:
        entries["mesh-tags"] = [_located(folder, text, any_case=True) for text in entries["mesh-tags"]]
    if "measurements" in entries:
        entries["measurements"] = _located(folder, entries["measurements"], any_case=True)
    if "initial-state" in entries:
        saved = _located(folder, entries["initial-state"], any_case=True)
        if _names_a_solution(entries["initial-state"], Path(saved)):
            entries["initial-state"] = saved
    if "out" in entries:
        entries["out"] = _located(folder, entries["out"], any_case=False)
    return entries


def _parse(path: Path) -> dict[str, Any]:
    text = _as_strict_toml(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        raise InputError(
            str(path), f"is not valid TOML: {error}{_cure(line[:_LONGEST_QUOTED_LINE])}"
        ) from None
    except RecursionError:
        raise InputError(str(path), "is nested too deeply") from None


def _as_strict_toml(path: Path) -> str:
    """The text without what editors and pasting add: other encodings, typographic minus signs, `True`."""
    data = _COMMENT.sub(rb"\1", plain_text(read_bytes(path)))  # a legacy code page does no harm in a comment
    try:
        text = data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(str(path), f"line {line} is not UTF-8 text; save the file as UTF-8") from None
    text = _UNQUOTED_START.sub(lambda start: start[0].replace("−", "-").replace("\xa0", " "), text)
    return _LITERAL.sub(lambda found: found[1] + found[2].lower(), text)


def _cure(line: str) -> str:
    if not line:
        return ""
    if "\\" in line:
        cure = "write paths with /"
    elif re.search(r"=\s*[-+]?\d+,\d", line):
        cure = "decimals take a point, and a list takes [ ]"
    else:
        cure = 'write key = value, once per key, with text and formulas in straight "quotes"'
    return f" in {line!r}; {cure}"


def _as_option(subject: str, name: str, value: Any) -> Any:
    option = OPTIONS[name]
    if option.is_switch:
        if not isinstance(value, bool):
            raise InputError(subject, f"expected true or false, got {value!r}")
        return value
    if (name in _BY_PART or name == "sensor") and isinstance(value, dict):
        return _entries_of_table(subject, name, value)
    if option.metavar == BY_REGION:
        texts = _as_texts(subject, value)
        return texts if any(map(_names_a_region, texts)) else [", ".join(texts)]  # the latter is a vector
    if option.repeatable:
        return _as_texts(subject, value)
    if name in _MAY_BE_LISTS:
        return ", ".join(_as_texts(subject, value))
    return _as_text(subject, value)


def _entries_of_table(subject: str, name: str, table: dict[str, Any]) -> list[str]:
    no_tags = _NO_FIXED_TAGS if name == "fixed" else _NO_TAGS
    for key in table:
        if key.lower().replace("_", "-") in no_tags:
            title = _KEY_OF_OPTION.get(name, name)
            raise InputError(subject, f"holds the key {key!r}; put the [{title}] table last in the file")
    if not table and OPTIONS[name].metavar == BY_REGION:
        raise InputError(subject, "names no region")
    return [f"{tags}={', '.join(_as_texts(subject, datum))}" for tags, datum in table.items()]


def _as_texts(subject: str, value: object) -> list[str]:
    entries = value if isinstance(value, list) else [value]
    return [_as_text(subject, entry) for entry in entries]


def _as_text(subject: str, value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(subject, f"expected a number or text in quotes, got {value!r}")
    return str(value)


def _located(folder: Path, text: str, any_case: bool) -> str:
    """A path relative to the file, also as Windows writes it: with backslashes, and in any letter case."""
    if not text.strip():
        return text
    path = folder
    for part in Path(os.path.expanduser(text.strip().replace("\\", "/"))).parts:
        neighbours = path.glob("*") if any_case else []
        alike = [other for other in neighbours if other.name.casefold() == part.casefold()]
        path = alike[0] if len(alike) == 1 else path / part
    return str(path)
