"""The condition number of P⁻¹H for exact Hessians, as each fitted constant of P is halved and doubled."""

from common import dbc, options, paper_target, report

# isort: split
import firedrake as fd
import numpy as np
from scipy import linalg

from dbc_reduced.fem.tape import private_tape
from dbc_reduced.problem import model_of
from dbc_reduced.reduced.functional import ReducedCost
from dbc_reduced.reduced.preconditioner import symbol
from dbc_reduced.reduced.preconditioner.control import Preconditioners

CONSTANTS = ("LAYER_OFFSET", "LAYER_MASS", "LAYER_STIFFNESS", "CONFINED_MASS")


def graded(name, power):
    mesh = dbc.read_mesh(name)
    mesh.coordinates.dat.data[:] **= power
    return mesh


def with_hessian(mesh, lam):
    model = model_of(dbc.Problem(mesh, target=paper_target(mesh), lam=lam))
    functional = ReducedCost(model, {}, (), 1e-8)
    units = np.eye(len(model.control.lower))
    hessian = np.array([functional.hessian_action(0 * unit, {}, unit) for unit in units])
    return model, (hessian + hessian.T) / 2


def condition(model, hessian):
    preconditioner = Preconditioners(model).at(np.zeros(model.equation.state_size), with_sensors=True)
    values = linalg.eigvalsh(hessian, preconditioner.matrix(needed=True))
    return values[-1] / values[0]


chosen = options(__doc__, lam=None)
n = 8 if chosen.quick else 24
meshes = [
    dbc.read_mesh(f"square:{n}"),
    graded(f"square:{n}", 3),
    fd.RectangleMesh(n, n, 100, 1),
    graded(f"cube:{n // 4}", 2),
]
rows = []
with private_tape():
    cases = [with_hessian(mesh, lam) for mesh in meshes for lam in (1, 1e-2, 1e-6)]
    for name in CONSTANTS:
        fitted = getattr(symbol, name)
        for value in (fitted / 2, fitted, 2 * fitted):
            setattr(symbol, name, value)
            conditions = [condition(*case) for case in cases]
            mean = np.exp(np.log(conditions).mean())
            rows.append({"constant": name, "value": value, "geometric mean": mean, "worst": max(conditions)})
        setattr(symbol, name, fitted)
report(chosen.out / "preconditioner_constants", rows)
