"""The errors and warnings that users can catch."""

import inspect
import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """An argument or a file cannot be used. `subject` names it and `cause` says why."""

    def __init__(self, subject: str, cause: str) -> None:
        super().__init__(subject, cause)
        self.subject = subject
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.subject}: {self.cause}"


class LinearSolveError(RuntimeError):
    """A linear system was not solved to the accuracy that the result depends on."""


class ConvergenceWarning(UserWarning):
    """A solve ended before its residual met the tolerance."""


class MeshWarning(UserWarning):
    """A mesh can be used, but its author should know how, or that it is too coarse."""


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
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise InputError(
            subject, f"{value!r} is not one of {', '.join(known)}{suggestion(str(value), known)}"
        )


def warn_user(message: str, category: type[Warning]) -> None:
    """A warning that points at the caller's own line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in (
        __package__,
        "contextlib",
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
