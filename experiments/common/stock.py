"""Stock pyadjoint under SciPy's L-BFGS-B, stopped as soon as its state is within 1e-6 in H1."""

import time

import firedrake as fd
import firedrake.adjoint  # lets the stock solve tape its numbers
import numpy as np
import pyadjoint
from scipy.optimize import Bounds, minimize


def minimise(tape_cost, g, nodes, lower, reference):
    """`tape_cost()` returns the cost and the unknowns. Finding and checking the optimum is unpaid."""
    started = time.perf_counter()
    exact = reference()
    unpaid, errors = [time.perf_counter() - started], []
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        cost, unknowns = tape_cost()
        functional = pyadjoint.ReducedFunctional(cost, pyadjoint.Control(g), tape=tape)
        pyadjoint.pause_annotation()
    shape = g.dat.data_ro[nodes].shape

    def value_and_gradient(x):
        g.dat.data[nodes] = x.reshape(shape)
        value = float(functional(g))
        started, state = time.perf_counter(), unknowns.block_variable.saved_output.subfunctions[0]
        errors.append(fd.errornorm(exact, state, "H1") / fd.norm(exact, "H1"))
        unpaid.append(time.perf_counter() - started)
        return value, functional.derivative().dat.data_ro[nodes].ravel()

    def stop_when_accurate(intermediate_result):
        if errors[-1] < 1e-6:
            raise StopIteration

    result = minimize(
        value_and_gradient,
        np.zeros(np.prod(shape)),
        method="L-BFGS-B",
        jac=True,
        bounds=Bounds(-np.inf if lower is None else lower, np.inf),
        callback=stop_when_accurate,
        options={"ftol": 0, "gtol": 0},
    )
    figures = {"pde_solves": 2 * len(errors), "converged": bool(min(errors) < 1e-6), "cost": result.fun}
    return figures | {"unpaid": sum(unpaid)}
