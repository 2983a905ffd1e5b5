"""Run by test_parallel.py, on one rank and on two. Prints one JSON object."""

import json

import firedrake as fd
from helpers import mesh_named, problem_on
from two_ranks import figures, island

import dbc_reduced as dbc

t = dbc.t


def run():
    """On the island, rank 1 has no control node. It never has an actuator's amplitude."""
    lonely = island()
    euler = dbc.Time(1, 4, smoothing=0.1)
    trapezoid = dbc.Time(1, 3, "crank-nicolson", initial_state=0.1, final_target=0.2)
    sensors = [[0.1, 0.5, 0.5, 1], [0.6, 0.5, 0.5, 0], [0.9, 0.1, 0.9, 0.3]]
    heaters = [((1, 3), 1), (2, 1)]
    problems = {
        "field": problem_on(upper=t / 4, time=euler),
        "island": problem_on(lonely, upper=t / 4, reference=0.1, time=trapezoid),
        "symbol": problem_on(lonely, robin=0.1, control_norm="l2", time=euler),
        "limited": problem_on(lonely, source=10.0, state_upper=0.3, time=euler),
        "sensors": problem_on(measurements=sensors, time=euler),
        "actuators": problem_on(lonely, actuators=heaters, measurements=sensors, lower=0, time=trapezoid),
        "nonlinear": problem_on(lonely, actuators=heaters, reaction=lambda u: 10 * u**3, time=euler),
        "closed flow": problem_on(mesh_named("square:4"), (t, 0.5), equation="stokes", time=euler),
    }
    return {name: figures(dbc.solve(problem)) for name, problem in problems.items()}


if __name__ == "__main__":
    report = run()
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(report))
