"""Fill values: the numbers that an instrument writes for a dead channel."""

import re
from dataclasses import dataclass

import numpy as np

LARGEST = 1e150  # the cost holds squares, and the largest float is about 1e308
ENOUGH_OTHERS = 4  # distinct readings, for their range to mean something

# Runs of nines, and the ends of 16-bit and 32-bit integers.
_FILL_VALUE = re.compile(
    r"-?(9{3,}(\.9+)?|999\.25|[67]999|8{4,}|7{4,}|3276[678]|65535|214748364[678]|4294967295)|-(888|777)"
)
# These are in use too, but real readings often have their size.
_WEAK_FILL_VALUE = re.compile(r"-?(99(\.9+)?|327\.6[78]|3276\.[78])|-(127|273\.15|888\.(88|9))")
_HUGE = 1e20  # fill values from here on have any digits: 1e20, -1e30, 9.9e37
_FAR = 1e3  # so many times the others' range make any number suspect


@dataclass(frozen=True)
class Suspect:
    """A number that may be no reading."""

    value: float
    reason: str
    is_sure: bool = False

    def __str__(self) -> str:
        return f"{self.value:.10g}, {self.reason}"


def is_overload(numbers: np.ndarray) -> np.ndarray:
    """From netCDF's 9.97e36, over the 9.9e37 of SCPI instruments, to single precision's largest number."""
    return (abs(numbers) > 9e36) & (abs(numbers) < 3.5e38)


def fill_values_among(readings: np.ndarray) -> list[Suspect]:
    """The well-known fill values that stand apart from the other readings, the sure ones first.

    Among numbers of its own size, −9999 is a reading like any other.
    """
    distinct = np.unique(readings)
    # A fill value has at most two decimals, unless it has passed through single precision, with seven digits.
    short = distinct[(abs(distinct) >= 99) & (abs(distinct) < 1e10)]
    short = short[np.isclose(short, short.round(2), rtol=1e-7, atol=0)]
    spellings = {value: f"{value:.0f}" if value.is_integer() else f"{value:.7g}" for value in short.tolist()}
    known = [value for value, text in spellings.items() if _FILL_VALUE.fullmatch(text)]
    weak = [value for value, text in spellings.items() if _WEAK_FILL_VALUE.fullmatch(text)]
    huge = distinct[abs(distinct) >= _HUGE]
    if len(huge) > max(len(distinct) / 2, ENOUGH_OTHERS):  # readings of that size, such as densities
        huge = huge[is_overload(huge)]
    others = np.setdiff1d(distinct, np.concatenate([huge, known, weak]))

    size = abs(others).max() if len(others) else np.inf
    spread = np.ptp(others) if len(others) else np.inf
    sure = huge[is_overload(huge) | (abs(huge) > _FAR**2 * size)].tolist()
    sure += [value for value in known if _distance(value, others) > max(size, spread)]
    likely = [value for value in known if len(others) == 0 or _distance(value, others) > spread / 10]
    likely += [value for value in weak if _distance(value, others) > 3 * spread]
    suspects = [Suspect(value, "which loggers write for a missing reading", is_sure=True) for value in sure]
    doubt = "which may be a logger's mark for a missing reading"
    suspects += [Suspect(value, doubt) for value in likely if value not in sure]
    return suspects or _outliers(distinct)


def _outliers(distinct: np.ndarray) -> list[Suspect]:
    if len(distinct) <= ENOUGH_OTHERS:
        return []
    ends = [(distinct[0], distinct[1:]), (distinct[-1], distinct[:-1])]
    far = [value for value, rest in ends if _distance(value, rest) > _FAR * np.ptp(rest)]
    return [Suspect(value, "far from all other readings, as if the sensor had failed") for value in far]


def _distance(value: float, others: np.ndarray) -> float:
    """From the range of the others, which are sorted. It is 0 if there are none."""
    return max(others[0] - value, value - others[-1], 0.0) if len(others) else 0.0
