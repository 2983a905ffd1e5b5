"""Progress on a terminal."""

import shutil
import sys

from tqdm import tqdm

from ..history import Iteration


class Progress:
    """One line on standard error that goes away afterwards. In a pipe it shows nothing."""

    def __init__(self, speaks: bool) -> None:
        quiet = not (speaks and sys.stderr.isatty())
        columns, rows = shutil.get_terminal_size()  # tqdm shows nothing if a terminal reports no size
        self._line = tqdm(
            bar_format="[{elapsed}] {desc}", leave=False, disable=quiet, ncols=columns, nrows=rows
        )
        self._solves = 0

    def stage(self, text: str) -> None:
        self._line.set_description_str(text)

    def __call__(self, entry: Iteration) -> None:
        self._solves += entry.iteration == 0
        which = f"solve {self._solves}, " if self._solves > 1 else ""
        self.stage(
            f"{which}iteration {entry.iteration}, residual {entry.residual:.1e}, {entry.active} active nodes"
        )

    def close(self) -> None:
        self._line.close()
