"""The space, the quadrature rules and the forms that define one discrete problem."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler

from ..domain.boundary import Boundary
from ..domain.data import as_expression, finite_at_nodes, finite_integral, polynomial_degree
from ..domain.tags import cell_indicator
from ..domain.topology import is_affine
from ..errors import InputError
from ..parallel import global_max
from . import slobodeckij
from .norms import CONTROL_NORMS
from .objective import Objective

if TYPE_CHECKING:
    from ..problem import Problem

FLOOR = 1e-3  # a state smaller than this fraction of the data counts as that large


class Discretisation:
    def __init__(self, problem: "Problem") -> None:
        self.mesh, self.comm = problem.mesh, problem.mesh.comm
        self.space = fd.FunctionSpace(self.mesh, "CG", problem.degree)
        self.lam, self.robin = problem.lam, problem.robin
        self.norm = CONTROL_NORMS[problem.control_norm]
        self.boundary = Boundary(self.space, problem.control_on, problem.fixed or {})
        self.lower, self.upper = self.boundary.nodal_bounds(problem.lower, problem.upper)
        if self.norm.dense and self.boundary.control_count > slobodeckij.MAX_NODES:
            raise InputError(
                "control_norm",
                f"{problem.control_norm} is dense and takes at most {slobodeckij.MAX_NODES} control nodes, "
                f"not {self.boundary.control_count}",
            )

        self.target = as_expression(0.0 if problem.target is None else problem.target)
        self.has_target = problem.target is not None
        self.source = as_expression(problem.source)
        self.conductivity = 1 if problem.conductivity is None else as_expression(problem.conductivity)
        self.weight = self._observation_weight(problem.observe)
        self.observes_everywhere = problem.observe is None
        self.objective = None
        if problem.objective is not None:
            self.objective = Objective(problem.objective, self.space, problem.quadrature_degree)
        self._choose_quadrature(problem.degree, problem.quadrature_degree)
        self._check_coefficients(problem)
        self.nodal_target = finite_at_nodes("target", self.target, self.space)
        self.target_size = math.sqrt(finite_integral("target", self.weight * self.target**2 * self.target_dx))

    def _observation_weight(self, observe: Any) -> Any:
        if observe is None:
            return 1
        return cell_indicator(self.mesh, "observe", observe) if isinstance(observe, tuple) else observe

    def _choose_quadrature(self, p: int, data_degree: int | None) -> None:
        """Rules are explicit, so that the cost, its derivative and the mixed system all use the same."""
        affine = is_affine(self.mesh)
        extra = 0 if affine else 2

        def rule(degree: int) -> Any:
            return fd.dx(domain=self.mesh, degree=degree)

        def degree_of(expression: Any) -> int:
            return min(polynomial_degree(expression), p + 4)

        self.dx = rule(2 * p + extra)
        self.ds = fd.ds(domain=self.mesh, degree=2 * p + extra)
        self.stiffness_dx = rule((2 * p - 2 if affine else 2 * p + 2) + degree_of(self.conductivity))
        self.source_dx = rule(data_degree or p + degree_of(0 if self.source is None else self.source) + extra)
        automatic = 2 * max(p, degree_of(self.target)) + degree_of(self.weight) + extra
        self.target_dx = rule(data_degree or min(automatic, 2 * p + 8 + extra))
        self.observed_dx = self.dx if affine and self.observes_everywhere else self.target_dx

    def _check_coefficients(self, problem: "Problem") -> None:
        if problem.source is not None:
            finite_at_nodes("source", problem.source, self.space)
            finite_integral("source", self.source**2 * self.source_dx)
        if problem.conductivity is not None:
            finite_at_nodes("conductivity", problem.conductivity, self.space)
            finite_integral("conductivity", self.conductivity * self.stiffness_dx)
            for dx in (self.stiffness_dx, self.dx):
                if fd.assemble(fd.conditional(ufl.gt(self.conductivity, 0), 0, 1) * dx) != 0:
                    raise InputError("conductivity", "must be above 0 everywhere")
        if problem.observe is not None:
            measure = finite_integral("observe", self.weight * self.observed_dx)
            if fd.assemble(fd.conditional(ufl.lt(self.weight, 0), 1, 0) * self.observed_dx) != 0:
                raise InputError("observe", "as a weight it must not be negative")
            if measure == 0:
                raise InputError("observe", "selects no part of the domain")

    def stiffness(self, u: Any, v: Any) -> Any:
        return self.conductivity * fd.inner(fd.grad(u), fd.grad(v)) * self.stiffness_dx

    def observed(self, u: Any, v: Any) -> Any:
        return self.weight * u * v * self.observed_dx

    def controlled(self, integrand: Any) -> Any:
        return self.boundary.controlled * integrand * self.ds

    def penalty(self, u: Any, v: Any) -> Any:
        """λ times the local part of the control norm's inner product."""
        return fd.Constant(self.lam) * self.norm.form(u, v, self.dx, self.controlled)

    def state_floor(self, data_size: float | None = None) -> float:
        """The least H1 norm that errors are measured against, for optima that are nearly zero."""
        size = self.target_size / (1 + self.lam) if data_size is None else data_size
        largest = np.maximum(np.abs(self.lower), np.abs(self.upper))[self.boundary.control_nodes]
        if math.isfinite(reach := global_max(self.comm, largest)):
            size = min(size, reach * math.sqrt(fd.assemble(1 * self.dx)))
        return FLOOR * size


def l2_norm(function: Any) -> float:
    return math.sqrt(fd.assemble(function**2 * fd.dx))


def h1_norm(function: Any) -> float:
    return h1_meter(function)()


def h1_meter(function: Any) -> Callable[[], float]:
    """Measures a function whose values change, without repeating the symbolic work."""
    assembler = get_assembler((function**2 + fd.grad(function) ** 2) * fd.dx)
    return lambda: math.sqrt(assembler.assemble())
