"""The keyword `time` of a problem, and the levels of the θ scheme that it stands for."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from ...errors import InputError, require_choice
from ...fem.checks import positive_number, whole_number
from ...fem.clock import at_time
from ...fem.data import Datum

SCHEMES = {"euler": 1.0, "crank-nicolson": 0.5}  # with their θ


@dataclass(frozen=True, eq=False)
class Time:
    """What makes a `Problem` time-dependent. Its equation gains the term capacity·∂u/∂t.

    The control then has values at each of the levels tₙ = n·end/steps for n = 1 … steps, and the cost is
    integrated over time. The problem's data may hold the symbol `dbc.t`.

    Args:
        end: The end time. With measurements from `dbc.read_log`, by default the time of their last row.
        steps: The number of steps. With such measurements, by default one for each row's spacing.
        scheme: "euler" for the backward Euler method, or "crank-nicolson".
        initial_state: The state at t = 0: a datum, or a `Solution` on any mesh of the domain.
        capacity: The datum c > 0, or {cell tags: datum} for all cells. For heat it is the density times
            the specific heat. A flow has none.
        final_target: A datum. It adds ½ ‖u(end) − final_target‖² to the cost.
        smoothing: A time s ≥ 0. It adds λ/2 s² ∫ ‖∂g/∂t‖² dt to the cost, in L2 of the controlled boundary.

    Raises:
        InputError: An argument cannot be used. The error names it.
    """

    end: float | None = None
    steps: int | None = None
    scheme: str = "euler"
    initial_state: Any = 0.0
    capacity: Any = 1.0
    final_target: Datum | None = None
    smoothing: float = 0.0

    def __post_init__(self) -> None:
        require_choice("scheme", self.scheme, SCHEMES)
        if self.end is not None:
            object.__setattr__(self, "end", positive_number("end_time", self.end))
        if self.steps is not None:
            object.__setattr__(self, "steps", whole_number("steps", self.steps, 1))
        smoothing: object = self.smoothing
        if (
            isinstance(smoothing, bool)
            or not isinstance(smoothing, Real)
            or not 0 <= float(smoothing) < np.inf
        ):
            raise InputError("smoothing", f"must be a time of at least 0, got {smoothing!r}")
        object.__setattr__(self, "smoothing", float(smoothing))


def with_logged_defaults(time: Time, logged_times: np.ndarray) -> Time:
    """Return it with what it lacks: the end at a logger's last row, and steps of the rows' median spacing."""
    end = positive_number("end_time", logged_times[-1]) if time.end is None else time.end
    spacing = np.median(np.diff(np.unique(logged_times)))
    steps = max(1, round(end / spacing)) if time.steps is None else time.steps
    return replace(time, end=end, steps=steps)


@dataclass(frozen=True)
class Grid:
    """N `steps` of the θ scheme, from 0 to `end`."""

    end: float
    steps: int
    theta: float

    @classmethod
    def of(cls, time: Time) -> "Grid":
        """Return the grid of the keyword, which must have an end and steps by now."""
        if time.end is None or time.steps is None:
            subject = "end_time" if time.end is None else "steps"
            raise InputError(
                subject, "is needed in a time-dependent problem, unless a logger's file gives it"
            )
        return cls(time.end, time.steps, SCHEMES[time.scheme])

    @property
    def tau(self) -> float:
        """The length of a step."""
        return self.end / self.steps

    @cached_property
    def times(self) -> np.ndarray:
        """t₀ … t_N."""
        return np.linspace(0, self.end, self.steps + 1)

    @cached_property
    def weights(self) -> np.ndarray:
        """Those of the levels 0 … N in an integral over time: (1 − θ)τ, τ, …, τ, θτ."""
        weights = np.full(self.steps + 1, self.tau)
        weights[0] *= 1 - self.theta
        weights[-1] *= self.theta
        return weights

    @contextmanager
    def at(self, level: int) -> Iterator[None]:
        """Inside the block, `t` is the time of this level, and an `InputError` says so."""
        with self.naming(level), at_time(self.times[level]):
            yield

    @contextmanager
    def naming(self, level: int) -> Iterator[None]:
        """An `InputError` inside the block names the time of this level."""
        try:
            yield
        except InputError as error:
            raise InputError(error.subject, f"at t = {self.times[level]:g}: {error.cause}") from None
