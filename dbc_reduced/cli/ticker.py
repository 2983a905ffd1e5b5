"""A script that shows the last line of its input behind a clock, until that input ends.

It is a process of its own because a thread would stand still while PETSc factorises.
Its argument is the time of the start, by `time.monotonic`.
"""

import os
import select
import sys
import time
from contextlib import suppress

INPUT, TERMINAL = 0, 2


def show(text: str) -> None:
    width = os.get_terminal_size(TERMINAL).columns or 80
    os.write(TERMINAL, f"\r{text[: width - 1]}\033[K".encode(errors="replace"))


def tick(started: float) -> None:
    text, pending = "", b""
    while True:
        if select.select([INPUT], [], [], 1 - (time.monotonic() - started) % 1)[0]:
            if not (received := os.read(INPUT, 2**16)):
                return show("")
            *lines, pending = (pending + received).split(b"\n")
        else:
            lines = [text.encode()]
        minutes, seconds = divmod(int(time.monotonic() - started), 60)
        for text in (line.decode(errors="replace") for line in lines):
            show(text and f"[{minutes:02}:{seconds:02}] {text}")


if __name__ == "__main__":
    with suppress(OSError):  # the terminal has gone
        tick(float(sys.argv[1]))
