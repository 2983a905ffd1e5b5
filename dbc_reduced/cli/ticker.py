"""A script that shows the last line of its input behind a clock, until that input ends.

It is a process of its own because a thread would stand still while PETSc factorises.
Its argument is the time of the start, by `time.monotonic`.
"""

import os
import select
import sys
import time
from contextlib import suppress

INPUT = 0
TERMINAL = 2
PIPE_BYTES = 2**16
USUAL_WIDTH = 80  # for a terminal that reports none


def show(text: str) -> None:
    width = os.get_terminal_size(TERMINAL).columns or USUAL_WIDTH
    os.write(TERMINAL, f"\r{text[: width - 1]}\033[K".encode(errors="replace"))


def show_with_clock(text: str, started: float) -> None:
    minutes, seconds = divmod(int(time.monotonic() - started), 60)
    show(f"[{minutes:02}:{seconds:02}] {text}" if text else "")


def tick(started: float) -> None:
    text = ""
    unfinished = b""
    while True:
        until_next_second = 1 - (time.monotonic() - started) % 1
        readable, _, _ = select.select([INPUT], [], [], until_next_second)
        if not readable:
            show_with_clock(text, started)
            continue
        received = os.read(INPUT, PIPE_BYTES)
        if not received:
            show("")
            return
        *lines, unfinished = (unfinished + received).split(b"\n")
        for line in lines:
            text = line.decode(errors="replace")
            show_with_clock(text, started)


if __name__ == "__main__":
    with suppress(OSError):  # the terminal has gone
        tick(float(sys.argv[1]))
