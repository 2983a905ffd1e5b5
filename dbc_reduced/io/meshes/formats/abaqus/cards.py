"""An input file as keyword lines with their data, included files put in place."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ....text import plain_text, read_bytes
from ...contents import MeshFault
from ..numbers import decoded, parsed

_COMMENT = re.compile(r"^[ \t]*\*\*.*\n", re.MULTILINE)
# A keyword line that ends in a comma goes on, if the next line holds a parameter.
_GOES_ON = r",[ \t]*\n(?=[ \t]*(?:[a-z][a-z ]*=|(?:generate|internal|unsorted)[ \t]*[,\n]))"
_KEYWORD = re.compile(rf"^[ \t]*\*((?:.*{_GOES_ON})*.*)\n", re.MULTILINE | re.IGNORECASE)
_FIELD = re.compile(r'(?:"[^"]*"|[^,"])+')


@dataclass
class Card:
    """The keyword and the names of the options are in capitals and without blanks, as Abaqus reads them."""

    keyword: str
    spelling: str
    options: dict[str, str]
    data: str = ""

    @classmethod
    def of(cls, line: str) -> "Card":
        spelling, *fields = _FIELD.findall(line) or [""]
        pairs = (field.partition("=") for field in fields)
        options = {_plain(name): _unquoted(value) for name, _, value in pairs if name.strip()}
        return cls(_plain(spelling), f"*{spelling.strip()}", options)

    def required(self, option: str) -> str:
        if not self.options.get(option):
            raise MeshFault(f"has {self.spelling} without {option}=")
        return self.options[option]

    def lines(self) -> list[list[str]]:
        """The words of each data line."""
        rows = ([_unquoted(word) for word in _FIELD.findall(line)] for line in self.data.splitlines())
        return [words for row in rows if (words := list(filter(None, row)))]

    def blank_separated(self) -> bytes:
        """The data without commas. An empty field is a zero."""
        if variable := re.search(r"<\w+>", self.data):
            raise MeshFault(f"uses the *Parameter {variable[0]} in {self.spelling}; write the number itself")
        text = re.sub(r"(?m),[ \t,]*$", "", self.data)
        return re.sub(r"(?m)(^|(?<=,))[ \t]*,", "0 ", text).replace(",", " ").encode()

    def rows(self, width: int) -> list[np.ndarray]:
        """The numbers of each data line, filled up with zeros."""
        rows = [parsed(line) for line in self.blank_separated().splitlines() if line.strip()]
        if any(len(row) > width for row in rows):
            raise ValueError(f"a line of {self.spelling} has more than {width} numbers")
        return [np.pad(row, (0, width - len(row))) for row in rows]


def cards_of(path: Path, data: bytes) -> list[Card]:
    cards: list[Card] = []
    _extend(cards, path, data, (path.resolve(),))
    return cards


def _extend(cards: list[Card], path: Path, data: bytes, open_files: tuple[Path, ...]) -> None:
    first, *rest = _KEYWORD.split(_COMMENT.sub("", decoded(plain_text(data))))
    if cards:
        cards[-1].data += first  # an included file may hold nothing but data lines
    for line, following in zip(rest[::2], rest[1::2], strict=True):
        card = Card.of(line)
        if card.keyword != "INCLUDE":
            cards.append(card)
        if card.keyword == "INCLUDE" or (card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options):
            included = _located(card.required("INPUT"), [open_files[0].parent, path.parent])
            if included.resolve() in open_files:
                raise MeshFault(f"has an *Include that loops: {path.name} includes {included.name} again")
            _extend(cards, included, read_bytes(included), (*open_files, included.resolve()))
        if cards:
            cards[-1].data += following


def _located(name: str, folders: list[Path]) -> Path:
    """Abaqus looks beside the job's file. Files from Windows may spell the path in any letter case."""
    paths = [folder / name.replace("\\", "/") for folder in folders]
    alike = [other for p in paths for other in p.parent.glob("*") if other.name.lower() == p.name.lower()]
    return next((path for path in paths + alike if path.is_file()), paths[0])


def _plain(word: str) -> str:
    return "".join(word.split()).upper()


def _unquoted(word: str) -> str:
    return word.strip().replace('"', "")
