"""The line on a terminal that shows how far a command has come."""

import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Self

from ..errors import printable
from ..fem.progress import announce, listening
from . import ticker

if TYPE_CHECKING:
    from ..history import Iteration


_LONGEST_TEXT = 500  # characters, so that a write to the pipe is whole or fails


class StatusLine:
    """One line on standard error that goes away afterwards. In a pipe it shows nothing."""

    def __init__(self, speaks: bool) -> None:
        self._shown = speaks and sys.stderr.isatty()
        self._started = time.monotonic()
        self._stage = ""
        self._solves = 0
        self._kernels = 0
        self._pipe: int | None = None
        self._listening = ExitStack()
        self._ticking = ExitStack()

    def __enter__(self) -> Self:
        self._listening.enter_context(listening(self._begin))
        self._start_ticker()
        return self

    def __exit__(self, *_: object) -> None:
        self._listening.close()
        self._stop_ticker()

    def show_iteration(self, entry: "Iteration") -> None:
        """This serves as the `callback` of a solve."""
        if entry.iteration == 0:
            self._solves += 1
        which = f"solve {self._solves}, " if self._solves > 1 else ""
        announce(
            f"{which}iteration {entry.iteration}, residual {entry.residual:.1e}, {entry.active} active nodes"
        )

    @contextmanager
    def hidden(self) -> Iterator[None]:
        """The line is gone while the block prints, and comes back with the next stage."""
        self._stop_ticker()
        yield
        self._start_ticker()

    @contextmanager
    def watching_compilers(self) -> Iterator[None]:
        """Firedrake's two compilers log their work, which they do only for a kernel that no cache holds."""
        with ExitStack() as undo:
            for name in ("tsfc", "pyop2") if self._shown else ():
                logger = logging.getLogger(name)

                def notice(record: logging.LogRecord, level: int = logger.getEffectiveLevel()) -> bool:
                    self._notice(str(record.msg))
                    return record.levelno >= level

                undo.callback(logger.setLevel, logger.level)
                undo.callback(logger.removeFilter, notice)
                logger.setLevel(min(logging.INFO, logger.getEffectiveLevel()))
                logger.addFilter(notice)
            yield

    def _notice(self, message: str) -> None:
        if message.endswith("Compiling wrapper...done"):
            self._kernels += 1
            self._send(self._stage)
        elif "compute_form_data finished" in message or "Compiling wrapper" in message:
            self._send(f"compiling kernel {self._kernels + 1}; {self._stage}")

    def _begin(self, stage: str) -> None:
        self._stage = stage
        self._send(stage)

    def _send(self, text: str) -> None:
        if self._pipe is not None:
            line = printable(text)[:_LONGEST_TEXT]
            with suppress(BlockingIOError):  # a terminal that is held up must not hold up the solve
                os.write(self._pipe, f"{line}\n".encode())

    def _start_ticker(self) -> None:
        if not self._shown:
            return
        reader, writer = os.pipe()
        os.set_blocking(writer, False)
        self._ticking.callback(os.close, reader)  # kept open, since PETSc aborts on a pipe without a reader
        command = [sys.executable, "-I", "-S", ticker.__file__, repr(self._started)]
        signals = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # it is to outlast Ctrl-C
        with suppress(OSError):  # the solve needs no clock
            self._ticking.enter_context(subprocess.Popen(command, stdin=reader, stderr=sys.stderr))
        self._ticking.callback(os.close, writer)
        self._pipe = writer
        signal.pthread_sigmask(signal.SIG_SETMASK, signals)

    def _stop_ticker(self) -> None:
        self._pipe = None
        self._ticking.close()
