"""Norms of a Function."""

import math

import firedrake as fd
import ufl


def h1_parts(function: fd.Function) -> tuple[float, float]:
    """‖u‖ and ‖∇u‖ in L2, cell by cell."""
    dx = ufl.dx(function.function_space().mesh())
    slope = fd.assemble(ufl.grad(function) ** 2 * dx) if function.ufl_element().degree() else 0
    return math.sqrt(fd.assemble(function**2 * dx)), math.sqrt(slope)
