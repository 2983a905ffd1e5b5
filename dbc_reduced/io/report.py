"""A run's figures as text: in tables, and as JSON."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from tabulate import tabulate

from ..errors import printable

_FORMATS = {"residual": ".1e", "seconds": ".2f", "estimate": ".3e", "lam": ".6g"}
_USUAL_FORMAT = ".8g"


def shown(name: str, value: object) -> str:
    """The value of the figure `name`, with as many digits as that figure deserves."""
    if isinstance(value, list):
        return ", ".join(shown(name, entry) for entry in value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return format(value, _FORMATS.get(name, _USUAL_FORMAT))
    return str(value)


def figure_rows(figures: Mapping[str, object], prefix: str = "") -> Iterator[list[str]]:
    """Rows of a name and a value. A figure within another is named by its path, as in forces.cylinder."""
    for name, value in figures.items():
        if isinstance(value, Mapping):
            yield from figure_rows(value, f"{prefix}{name}.")
        else:
            yield [prefix + name, shown(prefix + name, value)]


def with_named_amplitudes(figures: Mapping[str, Any]) -> dict[str, Any]:
    """A solution's figures, with one such as amplitudes.left in place of the lists about actuators."""
    named: dict[str, Any] = {}
    for key, value in figures.items():
        if key in ("amplitudes", "amplitude_errors"):
            named |= {f"{key}.{name}": number for name, number in by_actuator(figures, key).items()}
        elif key != "actuators":
            named[key] = value
    return named


def by_actuator(figures: Mapping[str, Any], key: str) -> dict[str, float]:
    """A list of the summary by the actuators' names. In time each has its extremes, as left.min and left.max.

    A standard error that is not defined is NaN, and does not count for the extremes.
    """
    values = np.array(figures[key], dtype=float)
    named = {}
    for actuator, column in zip(figures["actuators"], values.T, strict=True):
        if values.ndim == 1:
            named[actuator] = float(column)
        else:
            named[f"{actuator}.min"] = float(np.fmin.reduce(column))
            named[f"{actuator}.max"] = float(np.fmax.reduce(column))
    return named


def table(rows: Iterable[Sequence[str]], headers: Sequence[str] = ()) -> str:
    """The rows in aligned columns."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    return tabulate(cells, headers, tablefmt="simple" if headers else "plain", disable_numparse=True)


def as_json(value: object) -> str:
    """Valid JSON, in which a figure that is not finite is null."""
    return json.dumps(_finite(value), indent=2, allow_nan=False)


def _finite(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
