"""The two rules for λ, as searches along a curve of optima. They know nothing of how those are found.

With m readings, R(λ) is the weighted sum of the squared misfits, and γ(λ) the number of fitted parameters.

- The discrepancy principle (Morozov 1966) asks for R = mσ².
- Generalised cross-validation (Craven and Wahba 1979) asks for the least R / (m − 1.4γ)². The factor guards
  against the far too small λ that it would otherwise choose now and then (Kim and Gu 2004).

The searches run over the exponent log₁₀(λ/scale), so that they do not depend on the units.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from ..solution import CROSS_VALIDATION, DISCREPANCY, Choice

INFLATION = 1.4  # of γ
DECADES = 13  # on either side of the scale; beyond them, one term of the Hessian is lost in rounding
SETTLED = 1e-6  # a relative change of R, and a change of γ, with which λ has no more effect
TIE = 1e-9  # the relative difference of two scores that rounding may cause
FLAT = 1e-4  # that of two scores at the curve's end, if it has reached its limit
# In decades. Each mode adds a step that is two decades wide to R and to γ, so they have no finer features.
RESOLUTION = 1 / 2
ROOT_ACCURACY = 1e-7
MINIMUM_ACCURACY = 1e-5
SHOWN = np.arange(-2, 2.5, 0.5)  # decades around a root, for the picture


@dataclass(frozen=True)
class Trial:
    """The optimum for one λ, with its unknowns x. γ is NaN where the rule does not need it.

    `face` is the same for two trials if they are on the same bounds.
    """

    lam: float
    squares: float
    fitted_parameters: float
    x: np.ndarray
    face: bytes


@dataclass(frozen=True)
class Effort:
    """How closely cross-validation looks for the global minimum.

    Attributes:
        stride: The distance of the λ in a first scan, in decades.
        patience: That scan ends so many decades beyond the best λ.
        near_jumps: The least interval that is split where γ jumps, as it does when a bound is reached.
        candidates: How many local minima are refined.
    """

    stride: float
    patience: float
    near_jumps: float
    candidates: int


CHEAP = Effort(stride=2, patience=math.inf, near_jumps=1 / 32, candidates=3)
COSTLY = Effort(stride=1, patience=2, near_jumps=1 / 8, candidates=2)


class NoChoice(Exception):
    """No λ that was tried meets the rule.

    Attributes:
        cause: In words, with the misfit that can be reached.
        nearest: The trial that came nearest, unless there is none.
        is_cut_short: The optimum for some λ was not found, so that one may be the answer.
    """

    def __init__(self, cause: str, nearest: Trial | None, is_cut_short: bool) -> None:
        super().__init__(cause, nearest, is_cut_short)
        self.cause = cause
        self.nearest = nearest
        self.is_cut_short = is_cut_short


class Curve:
    """The trials so far, by their exponents.

    Args:
        find: It takes λ and the nearest trial so far, and returns the trial, or None if it fails.
        readings: m.
        scale: A λ at which the readings and the regularisation weigh about the same.
        first: The λ to begin with.
        is_monotone: Whether R is known to rise with λ, as it does unless there is another objective.
    """

    def __init__(
        self,
        find: Callable[[float, Trial | None], Trial | None],
        readings: int,
        scale: float,
        first: float,
        effort: Effort,
        is_monotone: bool,
    ) -> None:
        self._find = find
        self._scale = scale
        self.readings = readings
        self.first = float(np.clip(math.log10(first / scale), -DECADES, DECADES))
        self.effort = effort
        self.is_monotone = is_monotone
        self.trials: dict[float, Trial] = {}
        self.failures: set[float] = set()

    def at(self, exponent: float) -> Trial | None:
        if exponent not in self.trials and exponent not in self.failures:
            nearest = min(self.trials, key=lambda known: abs(known - exponent), default=math.nan)
            trial = self._find(self._scale * 10.0**exponent, self.trials.get(nearest))
            if trial is None:
                self.failures.add(exponent)
            else:
                self.trials[exponent] = trial
        return self.trials.get(exponent)

    def walk(self, stride: float) -> Iterator[float]:
        """Yield exponents from the first on, until a trial fails, or λ has no more effect or is too far."""
        exponent = self.first
        last = None
        while (trial := self.at(exponent)) is not None:
            yield exponent
            if exponent * np.sign(stride) >= DECADES or (last is not None and self._has_settled(last, trial)):
                return
            last = trial
            exponent = float(np.clip(exponent + stride, -DECADES, DECADES))

    def _has_settled(self, last: Trial, trial: Trial) -> bool:
        """R does not change at all while the bounds hold every unknown, and that may end again.

        Precise readings of a few unknowns have their best score where λ has next to no effect.
        """
        before, now = (self.score(each.squares, each.fitted_parameters) for each in (last, trial))
        if (trial.lam < last.lam and now < before) or abs(
            trial.fitted_parameters - last.fitted_parameters
        ) > SETTLED:
            return False
        return SETTLED**2 * last.squares < abs(trial.squares - last.squares) < SETTLED * last.squares

    def misfit(self, trial: Trial) -> float:
        """Return √(R/m)."""
        return math.sqrt(trial.squares / self.readings)

    def score(self, squares: float, fitted_parameters: float) -> float:
        """Return mR / (m − 1.4γ)², or infinity if λ is too small to be admitted."""
        left = self.readings - INFLATION * fitted_parameters
        return self.readings * squares / left**2 if left > 0 else math.inf

    def scores(self) -> dict[float, float]:
        """Return those of the trials, by rising exponents."""
        trials = sorted(self.trials.items())
        return {exponent: self.score(trial.squares, trial.fitted_parameters) for exponent, trial in trials}

    def choice(self, rule: str) -> Choice:
        """Return the rule's curve, as a solution keeps it."""
        trials = [trial for _, trial in sorted(self.trials.items())]
        values = np.array(list(map(self.misfit, trials) if rule == DISCREPANCY else self.scores().values()))
        is_finite = np.isfinite(values)
        return Choice(rule, np.array([trial.lam for trial in trials])[is_finite], values[is_finite])

    def no_choice(self, cause: str, nearest: Trial | None) -> NoChoice:
        return NoChoice(cause, nearest, bool(self.failures))


def choose(curve: Curve, noise: float | None) -> tuple[Trial, Choice]:
    """Return the trial that meets the rule, and the rule's curve. Raises `NoChoice` if there is none."""
    if curve.at(curve.first) is None:
        raise curve.no_choice("the solve for the first λ did not converge", None)
    if noise is None:
        return _by_cross_validation(curve), curve.choice(CROSS_VALIDATION)
    return _by_discrepancy(curve, noise), curve.choice(DISCREPANCY)


# The discrepancy principle


def _by_discrepancy(curve: Curve, noise: float) -> Trial:
    def excess(exponent: float) -> float:
        trial = curve.at(exponent)
        if trial is None:
            raise curve.no_choice("the optimum near the λ that is sought was not found", nearest())
        return math.log(max(curve.misfit(trial) / noise, np.finfo(float).tiny))

    def nearest() -> Trial:
        return curve.trials[min(curve.trials, key=lambda exponent: abs(excess(exponent)))]

    downhill = -1 if excess(curve.first) > 0 else 1
    for stride in [downhill] if curve.is_monotone else [downhill, -downhill]:
        for before, after in pairwise(curve.walk(stride)):
            if excess(before) * excess(after) <= 0:
                root = brentq(excess, before, after, xtol=ROOT_ACCURACY)
                excess(root)
                for offset in () if curve.effort is COSTLY else SHOWN:
                    curve.at(root + offset)
                return curve.trials[root]
    best = nearest()
    extreme = "smallest" if downhill < 0 else "largest"
    reached = f"the {extreme} that can be reached is {curve.misfit(best):.4g}"
    raise curve.no_choice(f"no λ gives a misfit of {noise:g}: {reached}", best)


# Cross-validation


def _by_cross_validation(curve: Curve) -> Trial:
    _scan(curve, curve.effort.stride)
    _scan(curve, -curve.effort.stride)
    while (exponent := _undecided(curve)) is not None:
        curve.at(exponent)
    for low, high in _valleys(curve):
        minimize_scalar(
            _inverse_score, bounds=(low, high), args=(curve,), options={"xatol": MINIMUM_ACCURACY}
        )
    return _least(curve)


def _scan(curve: Curve, stride: float) -> None:
    """Walk in one direction, as long as a better score may lie ahead."""
    for exponent in curve.walk(stride):
        scores = curve.scores()
        best = min(scores, key=scores.__getitem__)
        if stride < 0 and scores[exponent] == math.inf:
            return
        if stride > 0 and curve.is_monotone and curve.score(curve.trials[exponent].squares, 0) > scores[best]:
            return
        is_worse = scores[exponent] > (1 + TIE) * scores[best]
        if is_worse and (exponent - best) * np.sign(stride) >= curve.effort.patience:
            return


def _least_between(curve: Curve, low: float, high: float) -> float:
    """A lower bound of the score between two trials, since R and γ are monotone on one face.

    Between two faces it is a guess, which allows for one more bound on the way.
    """
    left = curve.trials[low]
    right = curve.trials[high]
    fitted = min(left.fitted_parameters, right.fitted_parameters) - (left.face != right.face)
    return curve.score(min(left.squares, right.squares), max(fitted, 0))


def _undecided(curve: Curve) -> float | None:
    """The middle of a wide interval that may hold a better score, if there is one (branch and bound)."""
    scores = curve.scores()
    bounds = {}
    for low, high in pairwise(scores):
        is_smooth = curve.trials[low].face == curve.trials[high].face
        is_wide = high - low > (RESOLUTION if is_smooth else curve.effort.near_jumps) * (1 + TIE)
        if is_wide and (low + high) / 2 not in curve.failures:
            bounds[(low + high) / 2] = _least_between(curve, low, high)
    middle = min(bounds, key=bounds.__getitem__, default=None)
    return middle if middle is not None and bounds[middle] < (1 - FLAT) * min(scores.values()) else None


def _valleys(curve: Curve) -> list[tuple[float, float]]:
    """The intervals around the lowest local minima, as far as they may hold the global one."""
    scores = curve.scores()
    best = min(scores.values())
    exponents = list(scores)
    valleys = [
        (scores[middle], low, high)
        for low, middle, high in zip(exponents, exponents[1:], exponents[2:], strict=False)
        if scores[middle] <= scores[low]
        and scores[middle] < scores[high]
        and min(scores[middle], _least_between(curve, low, high)) <= best
    ]
    return [(low, high) for _, low, high in sorted(valleys)[: curve.effort.candidates]]


def _inverse_score(exponent: float, curve: Curve) -> float:
    """−1/score has the same minima, and is finite and smooth where the score has its pole."""
    trial = curve.at(exponent)
    if trial is None:
        return 0.0
    return -1 / max(curve.score(trial.squares, trial.fitted_parameters), np.finfo(float).tiny ** 0.5)


def _least(curve: Curve) -> Trial:
    """The best trial, if it is a minimum and not just the end of the curve."""
    scores = curve.scores()
    exponents = list(scores)
    best = min(scores, key=scores.__getitem__)
    trial = curve.trials[best]
    top = curve.trials[exponents[-1]]
    largest = f"the largest misfit that can be reached is {curve.misfit(top):.4g}"
    if scores[best] == math.inf:
        fitted = f"even the largest λ leaves {top.fitted_parameters:.3g} parameters to fit"
        raise curve.no_choice(
            f"cross-validation needs more than {curve.readings} readings, since {fitted}; {largest}", top
        )
    if scores[exponents[-1]] <= (1 + SETTLED) * scores[best]:
        cause = "cross-validation finds nothing but noise in the readings, and would take λ to infinity"
        raise curve.no_choice(f"{cause}; {largest}", top)
    if best == exponents[0] and scores[exponents[1]] > (1 + FLAT) * scores[best]:
        cause = "cross-validation finds no noise in the readings, and would take λ to zero"
        smallest = f"the smallest misfit that can be reached is {curve.misfit(trial):.4g}"
        raise curve.no_choice(f"{cause}; {smallest}", trial)
    place = exponents.index(best)
    if any(exponents[max(place - 1, 0)] < failure < exponents[place + 1] for failure in curve.failures):
        raise curve.no_choice("the optimum near the λ that is sought was not found", trial)
    return trial
