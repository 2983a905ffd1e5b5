"""The errors and warnings that users can catch, and the wording that their messages share."""

import errno
import inspect
import re
import unicodedata
import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """An argument or a file cannot be used.

    Args:
        subject: the name of the argument, or the path of the file.
        cause: why it cannot be used, and what to do about it.
    """

    def __init__(self, subject: str, cause: str) -> None:
        super().__init__(subject, cause)
        self.subject = subject
        self.cause = cause

    def __str__(self) -> str:
        return printable(f"{self.subject}: {self.cause}")


class LinearSolveError(RuntimeError):
    """A linear system was not solved to the accuracy that the result depends on."""


class ConvergenceWarning(UserWarning):
    """A solve ended without having converged."""


class NoiseWarning(UserWarning):
    """The misfits do not look like the noise on which a choice of λ and the error bars rest."""


class MeshWarning(UserWarning):
    """A mesh can be used, but its author should know how, or that it is too coarse."""


_PETSC_ERR_MEM = 55
# How the dynamic loader, C and C++ put it. Python passes their words on in errors of other kinds.
_ALLOCATION_FAILED = re.compile("failed to map segment|cannot allocate memory|bad_alloc", re.IGNORECASE)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the error, or one that it was raised from, means that an allocation failed.

    An `InputError` never does: its author has found a better cause.
    """
    if isinstance(error, InputError):
        return False
    if isinstance(error, MemoryError) or getattr(error, "ierr", None) == _PETSC_ERR_MEM:
        return True
    if isinstance(error, OSError) and error.errno == errno.ENOMEM:
        return True
    if isinstance(error, ImportError | OSError | RuntimeError) and _ALLOCATION_FAILED.search(str(error)):
        return True
    return error.__cause__ is not None and is_out_of_memory(error.__cause__)


def printable(text: str) -> str:
    """The text as one line that is safe on a terminal: each control character is spelt out, as in \\x1b.

    Names come from other people's files, and a terminal would obey an escape sequence in them.
    """
    return "".join(map(_spelt_out, text))


def _spelt_out(character: str) -> str:
    is_space = unicodedata.category(character) == "Zs"
    if character.isprintable() or is_space:
        return character
    return character.encode("unicode_escape").decode()


def suggestion(word: str, known: Iterable[str]) -> str:
    """A hint at the nearest known word, or nothing if none is near."""
    nearest = get_close_matches(word, list(known), n=1)
    return f" (did you mean {nearest[0]!r}?)" if nearest else ""


def matching_name(word: str, known: Iterable[str]) -> str | None:
    """The word itself if it is known, or else the only known one that differs in letter case alone."""
    alike = [name for name in known if name.casefold() == word.casefold()]
    if word in alike:
        return word
    return alike[0] if len(alike) == 1 else None


def require_choice(subject: str, value: object, choices: Iterable[str]) -> None:
    """Raise an `InputError` about `subject` unless `value` is one of the choices."""
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise InputError(
            subject, f"{value!r} is not one of {', '.join(known)}{suggestion(str(value), known)}"
        )


def warn_user(message: str, category: type[Warning]) -> None:
    """Give a warning that points at the user's own line, however deep in the package it arises.

    The user may have turned it into an error. So call this on all ranks, or inside `parallel.on_root`.
    To warn from one rank anywhere else, call `parallel.warn_together` on all of them.
    """
    frame = inspect.currentframe()
    level = 1
    while frame is not None and _is_ours(frame.f_globals.get("__name__", "")):
        frame = frame.f_back
        level += 1
    warnings.warn(printable(message), category, stacklevel=level)


def _is_ours(module: str) -> bool:
    """Our decorators put frames of contextlib between our own."""
    return module.partition(".")[0] in (__package__, "contextlib")
