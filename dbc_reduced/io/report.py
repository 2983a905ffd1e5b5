"""Figures as text tables."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from tabulate import tabulate

_FORMATS = {"residual": ".1e", "seconds": ".2f", "estimate": ".3e", "lam": ".6g"}


def shown(name: str, value: object) -> str:
    if isinstance(value, list):
        return ", ".join(shown(name, entry) for entry in value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    return format(value, _FORMATS.get(name, ".8g")) if isinstance(value, float) else str(value)


def figure_rows(figures: Mapping[str, object], prefix: str = "") -> Iterator[list[str]]:
    """A name and a value in each. A figure within another is named by its path, as in forces.cylinder."""
    for name, value in figures.items():
        if isinstance(value, Mapping):
            yield from figure_rows(value, f"{prefix}{name}.")
        else:
            yield [prefix + name, shown(prefix + name, value)]


def table(rows: Iterable[Sequence[str]], headers: Sequence[str] = ()) -> str:
    return tabulate(rows, headers, tablefmt="simple" if headers else "plain", disable_numparse=True)
