"""Which column is which."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from .table import TableError, quoted

NEEDED = ("x", "y", "value")
LENGTH = r"(?:[kdcmμun]?m|in|inch|ft|met(?:er|re)s?)"
_NAME = re.compile(
    rf"""(?P<name>x|y|z|value|weight)(?:(?<=value)s|(?<=weight)s)?
    (?: \s*[\[({{](?P<bracketed>.*)[\])}}]
      | (?:\s*/\s*|\s+in\s+)(?P<divided>\S+)
      | [\s_](?P<length>{LENGTH}) )?
    (?:\.\d+)?  # pandas numbers repeated names""",
    re.VERBOSE,
)


def plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip().strip("\"'").strip()


def meaning(label: str) -> tuple[str, str]:
    """The column's name and unit: ("x", "mm") for "X [mm]". A further column has no name."""
    match = _NAME.fullmatch(plain(label))
    if match is None:
        return "", ""
    return match["name"], (match["bracketed"] or match["divided"] or match["length"] or "").strip()


def find_columns(labels: Sequence[str], row: int | None = None) -> dict[str, int]:
    """The place of each column that is read."""
    places: dict[str, int] = {}
    for place, label in enumerate(labels):
        name, _ = meaning(label)
        if name in places:
            both = f"{places[name] + 1} ({quoted(labels[places[name]])}) and {place + 1} ({quoted(label)})"
            raise TableError(f"{name} is ambiguous: the columns {both} both give it; rename one", row)
        if name:
            places[name] = place
    if missing := [name for name in NEEDED if name not in places]:
        found = ", ".join(quoted(label) for label in labels[:12] if label.strip())
        raise TableError(f"there is no column {' or '.join(missing)} among {found}; name one so", row)
    for label in [] if "weight" in places else labels:
        word = plain(label)
        if word.startswith("weight") or (word[:1] == "w" and get_close_matches(word, ["weight"], cutoff=0.8)):
            raise TableError(
                f"the column {quoted(label)} may be the weight; name it weight, or less alike", row
            )
    require_one_unit((meaning(labels[places[name]])[1] for name in "xyz" if name in places), row)
    return places


def require_one_unit(units: Iterable[str], row: int | None) -> None:
    if len(given := sorted(set(units) - {""})) > 1:
        raise TableError(f"the coordinates have different units, {' and '.join(given)}; use the mesh's", row)
