"""Solves saddle systems until the active sets settle."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..history import CONVERGED, STALLED, Monitor
from ..model.discretisation import Discretisation
from ..parallel import global_count, global_max
from ..solution import Solution, package
from .active_set import FREE, LOWER, UPPER, ActiveSets
from .saddle import SaddlePoint, SaddleSystem

BOUND_ROUNDING = 1e-12


def require_mixed_form(discrete: Discretisation) -> None:
    reduced_only = {
        "objective": discrete.objective is not None,
        "robin": discrete.robin is not None,
        "the control norm slobodeckij": discrete.norm.dense is not None,
    }
    for feature, used in reduced_only.items():
        if used:
            raise InputError("method", f"the mixed method does not offer {feature}; use the reduced method")


def solve_mixed(
    discrete: Discretisation, monitor: Monitor, start: np.ndarray | None, parameters: dict[str, Any]
) -> Solution:
    require_mixed_form(discrete)
    comm, nodes, lower, upper = discrete.comm, discrete.boundary.control_nodes, discrete.lower, discrete.upper
    system = SaddleSystem(discrete, parameters)
    side = np.where(lower == upper, LOWER, FREE)
    if start is not None:
        side[nodes] = np.select([start <= lower[nodes], start >= upper[nodes]], [LOWER, UPPER], FREE)
    sets = ActiveSets(comm, side)

    verdict = None
    while verdict is None:
        active = sets.side != FREE
        point = system.solve(active, np.where(sets.side == LOWER, lower, upper))
        below, above, released = _violators(discrete, point, sets.side)
        settled = global_count(comm, below | above | released) == 0
        residual = max(point.error, _violation(discrete, system, point, below | above, released))
        # However small a violation looks, only settled sets prove optimality.
        residual = residual if settled else max(residual, np.nextafter(monitor.tol, np.inf))
        tracking, penalty = system.costs()
        verdict = monitor.record(tracking + penalty, residual, global_count(comm, active), system.solves)
        if settled:
            verdict = verdict or STALLED
        else:
            sets.update(below, above, released)

    if verdict != CONVERGED and global_count(comm, below | above):
        point = system.solve(nodes, np.clip(point.control, lower, upper))
        tracking, penalty = system.costs()
    control = np.clip(point.control, lower, upper)
    return package(
        discrete,
        monitor.history,
        verdict,
        state=control + system.uncontrolled_state.dat.data_ro,
        control=control,
        adjoint=point.adjoint,
        multiplier=point.multiplier,
        cost=tracking + penalty,
        method="mixed",
        pde_solves=system.solves,
        _penalty=penalty,
    )


def _violators(discrete: Discretisation, point: SaddlePoint, side: np.ndarray) -> tuple[np.ndarray, ...]:
    """Free nodes beyond a bound, and held nodes whose multiplier pulls inwards, by more than rounding."""
    slack = BOUND_ROUNDING * global_max(discrete.comm, abs(point.control))
    released = (side * point.multiplier > point.multiplier_rounding) & (discrete.lower < discrete.upper)
    return point.control < discrete.lower - slack, point.control > discrete.upper + slack, released


def _violation(
    discrete: Discretisation,
    system: SaddleSystem,
    point: SaddlePoint,
    beyond: np.ndarray,
    released: np.ndarray,
) -> float:
    """The largest violation, as a change of the control relative to its size."""
    feasible = np.clip(point.control, discrete.lower, discrete.upper)
    changes = np.concatenate(
        [(point.control - feasible)[beyond], point.multiplier[released] / system.diagonal[released]]
    )
    worst = max(global_max(discrete.comm, abs(changes)), 0)
    return worst and worst / max(global_max(discrete.comm, abs(point.control)), worst)
