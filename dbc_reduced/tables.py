"""Figures as text tables."""

from collections.abc import Iterable, Sequence
from typing import Any

from tabulate import tabulate

_FORMATS = {"residual": ".1e", "seconds": ".2f", "estimate": ".3e", "lam": ".6g"}


def shown(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return format(value, _FORMATS.get(name, ".8g")) if isinstance(value, float) else str(value)


def table(rows: Iterable[Sequence[str]], headers: Sequence[str] = ()) -> str:
    return tabulate(rows, headers, tablefmt="simple" if headers else "plain", disable_numparse=True)
