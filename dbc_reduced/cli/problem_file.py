"""TOML problem files, whose keys are the option names."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from ..errors import InputError, suggestion
from ..io.text import plain_text, read_bytes
from .options import OPTIONS

_LITERAL = re.compile(r"^([^\"'#\n]*=\s*)(true|false|[-+]?inf)(?=\s*(?:#|$))", re.IGNORECASE | re.MULTILINE)
_PASTED_MINUS = re.compile(r"^[^\"'#\n]*", re.MULTILINE)
_LISTS = ("lam", "control-on", "observe", "target", "source", "lower", "upper", "advection", "direction")


def read_problem_file(path: Path) -> dict[str, Any]:
    """The file's entries in the form that the command line gives them."""
    entries: dict[str, Any] = {}
    for key, value in _parse(path).items():
        name = key.strip().lower().replace("_", "-")
        if name not in OPTIONS:
            raise InputError(str(path), f"unknown key {key!r}{suggestion(name, OPTIONS)}")
        if name in entries:
            raise InputError(str(path), f"the key {name!r} is given twice")
        entries[name] = _as_option(f"{path}: {name}", name, value)
    if "mesh" in entries and not re.fullmatch(r"[^./\\]{2,}:[^/\\]*", entries["mesh"]):
        entries["mesh"] = _located(path.parent, entries["mesh"], any_case=True)
    if "measurements" in entries:
        entries["measurements"] = _located(path.parent, entries["measurements"], any_case=True)
    if "out" in entries:
        entries["out"] = _located(path.parent, entries["out"], any_case=False)
    return entries


def _parse(path: Path) -> dict[str, Any]:
    data = plain_text(read_bytes(path))
    # A legacy code page does no harm in a comment.
    data = re.sub(rb"(?m)^([^\"'#\n]*(?:\"[^\"\\\n]*\"[^\"'#\n]*)*)#.*$", rb"\1", data)
    try:
        text = data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(str(path), f"line {line} is not UTF-8 text; save the file as UTF-8") from None
    text = _PASTED_MINUS.sub(lambda start: start[0].replace("−", "-").replace("\xa0", " "), text)
    try:
        return tomllib.loads(_LITERAL.sub(lambda found: found[1] + found[2].lower(), text))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line_text = text.split("\n")[int(place[1]) - 1].strip()[:80] if place else ""
        raise InputError(str(path), f"is not valid TOML: {error}{_cure(line_text)}") from None
    except RecursionError:
        raise InputError(str(path), "is nested too deeply") from None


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
    if OPTIONS[name].metavar is None:
        if not isinstance(value, bool):
            raise InputError(subject, f"expected true or false, got {value!r}")
        return value
    if name == "fixed" and isinstance(value, dict):
        if misplaced := [
            key for key in value if key.lower() in ("mesh", "target", "lam", "source", "control-on")
        ]:
            raise InputError(
                subject, f"holds the key {misplaced[0]!r}; put the [fixed] table last in the file"
            )
        return [f"{tags}={_as_list(subject, datum)}" for tags, datum in value.items()]
    if name == "fixed":
        return [_as_text(subject, entry) for entry in (value if isinstance(value, list) else [value])]
    return _as_list(subject, value) if name in _LISTS else _as_text(subject, value)


def _as_list(subject: str, value: object) -> str:
    return ", ".join(_as_text(subject, entry) for entry in (value if isinstance(value, list) else [value]))


def _as_text(subject: str, value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(subject, f"expected a number or text in quotes, got {value!r}")
    return str(value)


def _located(folder: Path, text: str, any_case: bool) -> str:
    """A path relative to the file, also as Windows writes it."""
    if not text.strip():
        return text
    path = folder
    for part in Path(os.path.expanduser(text.strip().replace("\\", "/"))).parts:
        alike = [other for other in path.glob("*") if other.name.casefold() == part.casefold()] * any_case
        path = alike[0] if len(alike) == 1 else path / part
    return str(path)
