"""What the readers of tables return and raise."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Table:
    columns: dict[str, np.ndarray]  # x, y, value, and perhaps z and weight; NaN where a number is missing
    rows: np.ndarray  # counted from 1


class TableError(Exception):
    def __init__(self, cause: str, row: int | None = None) -> None:
        super().__init__(cause, row)
        self.cause, self.row = cause, row


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:60] + "…")
