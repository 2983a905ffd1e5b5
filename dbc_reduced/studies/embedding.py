"""Data as values at points, which is the form in which refinement carries them."""

import firedrake as fd
import numpy as np
import ufl
from FIAT.functional import PointEvaluation
from finat.ufl import FiniteElement, FiniteElementBase, MixedElement, TensorElement, VectorElement

from ..fem.spaces import is_affine

_LAGRANGE = ("Lagrange", "Discontinuous Lagrange")
_NOT_IN_CELLS = ("Quadrature", "Boundary Quadrature", "HDiv Trace")


def is_mixed(function: fd.Function) -> bool:
    return type(function.ufl_element()) is MixedElement  # vector and tensor elements derive from it


def scalar_element(function: fd.Function) -> FiniteElementBase:
    element = function.ufl_element()
    return element.sub_elements[0] if isinstance(element, VectorElement | TensorElement) else element


def obstacle(function: fd.Function) -> str | None:
    """Why the function is not one polynomial on each cell, so that no refined mesh would hold it."""
    if is_mixed(function):
        return next(filter(None, map(obstacle, function.subfunctions)), None)
    mesh, element = function.function_space().mesh(), scalar_element(function)
    if element.family() == "Real":
        return None
    if element.family() in _NOT_IN_CELLS:
        return f"a Function in a {element.family()} space has no values throughout its cells"
    if fd.FunctionSpace(mesh, element).finat_element.complex.is_macrocell():
        return "a Function of macro elements has kinks inside its cells, which refined cells do not follow"
    if element.pullback != ufl.identity_pullback and not is_affine(mesh):
        return f"a Function in a {element.family()} space is no polynomial on curved cells"
    return None


def in_lagrange_space(function: fd.Function) -> fd.Function:
    """The same function, with point values as its coefficients. They may have been moments or slopes."""
    mesh, element = function.function_space().mesh(), scalar_element(function)
    basis = fd.FunctionSpace(mesh, element).finat_element
    if element.family() in _LAGRANGE:
        duals = basis.fiat_equivalent.dual_basis()
        if all(isinstance(dual, PointEvaluation) for dual in duals):
            return function
    # UFL's labels are not enough: it calls Morley's element continuous, and gives some too low a degree.
    family = "CG" if element.family() == "Lagrange" else "DG"
    lagrange = FiniteElement(family, mesh.ufl_cell(), max(basis.degree, element.embedded_superdegree))
    if len(function.ufl_shape) == 1:
        lagrange = VectorElement(lagrange, dim=function.ufl_shape[0])
    elif function.ufl_shape:
        lagrange = TensorElement(lagrange, shape=function.ufl_shape)
    return fd.Function(fd.FunctionSpace(mesh, lagrange)).interpolate(function)


def joined(parts: list[fd.Function]) -> ufl.core.expr.Expr:
    """The components of all parts in one vector, as a mixed Function has them."""
    return ufl.as_vector([part[index] for part in parts for index in np.ndindex(part.ufl_shape)])
