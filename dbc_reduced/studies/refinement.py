"""A problem carried over to a refined mesh.

Each datum is first written as values at points. Each new node then takes its value from its place in the
parent cell, so that a piecewise polynomial stays the same function.
"""

from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from FIAT.functional import PointEvaluation
from finat.ufl import FiniteElement, FiniteElementBase, MixedElement, TensorElement, VectorElement
from ufl.corealg.traversal import traverse_unique_terminals

from ..errors import InputError
from ..fem.parallel import global_count
from ..fem.periodic import seams_of, set_seams
from ..fem.spaces import geometry_degree, is_affine, reference_nodes
from ..fem.sphere import is_round, rounded
from ..fem.tags import names_of, set_names
from ..problem import Problem

_LAGRANGE = ("Lagrange", "Discontinuous Lagrange")
_NOT_IN_CELLS = ("Quadrature", "Boundary Quadrature", "HDiv Trace")
_NO_WEIGHT = 1e-12  # what rounding leaves of a basis function where it vanishes


def require_refinable(problem: Problem) -> None:
    """Raise an `InputError` unless the mesh can be refined, and all data carried over exactly."""
    mesh = problem.mesh
    if not mesh.ufl_cell().is_simplex:
        raise InputError("mesh", f"adapt refines triangles and tetrahedra, not a {mesh.ufl_cell().cellname}")
    if mesh.coordinates.ufl_element().family() != "Lagrange":
        raise InputError("mesh", "adapt does not refine periodic meshes")
    cause = _obstacle(mesh.coordinates)
    if cause:
        raise InputError("mesh", f"adapt cannot refine its coordinates: {cause}")
    inner = mesh.interior_facets
    if global_count(mesh.comm, inner.facet_cell[: inner.set.size] < 0):
        raise InputError(
            "mesh",
            "adapt needs halo cells for the jumps between ranks, and this mesh has none; "
            "build it without overlap_type NONE in its distribution_parameters",
        )
    for name, value in _arguments(problem).items():
        for function in _functions_in(value):
            cause = _obstacle(function)
            if cause:
                raise InputError(name, f"adapt cannot refine it: {cause}; interpolate it into CG or DG")


def _arguments(problem: Problem) -> dict[str, Any]:
    """The keywords that the problem was made with."""
    return {field.name: getattr(problem, field.name) for field in fields(problem) if field.init}


def _functions_in(value: object) -> Iterator[fd.Function]:
    """The Functions in an argument of `Problem`, however it is nested."""
    if isinstance(value, ufl.core.expr.Expr):
        yield from (leaf for leaf in traverse_unique_terminals(value) if isinstance(leaf, fd.Function))
    elif isinstance(value, Mapping | tuple | list):
        for entry in value.values() if isinstance(value, Mapping) else value:
            yield from _functions_in(entry)


class Refinement:
    """A refined mesh, and the means to carry functions and problems over to it.

    Firedrake refines the straight cells that a mesh was made with, even if it has moved or is curved.
    So each new cell takes its coordinates, like all data, from its place in its parent.

    Args:
        marks: A piecewise constant Function that is 1 on the cells to refine, and 0 on the others.

    Attributes:
        mesh: The refined mesh, with the names of its tags.
    """

    def __init__(self, marks: fd.Function) -> None:
        coarse = marks.function_space().mesh()
        self.mesh = coarse.refine_marked_elements(marks)
        self._parents, self._vertices = _places_in_parents(coarse, self.mesh)
        self.mesh = fd.Mesh(self.function(coarse.coordinates))
        if is_round(coarse):
            self.mesh = rounded(self.mesh, geometry_degree(coarse))
        set_names(self.mesh, names_of(coarse))
        set_seams(self.mesh, seams_of(coarse))

    def function(self, coarse: fd.Function) -> fd.Function:
        """The same piecewise polynomial on the new mesh, in a Lagrange space."""
        if coarse.ufl_element().family() == "Real":
            return fd.Function(
                fd.FunctionSpace(self.mesh, coarse.ufl_element()), val=coarse.dat.data_ro.copy()
            )
        coarse = _in_lagrange_space(coarse)
        space = fd.FunctionSpace(self.mesh, coarse.ufl_element())
        scalars = fd.FunctionSpace(self.mesh, _scalar_element(coarse))
        nodes = reference_nodes(scalars)
        dimension = nodes.shape[1]
        barycentric = np.column_stack([1 - nodes.sum(axis=1), nodes])
        places = barycentric @ self._vertices  # of each new cell's nodes, in its parent
        table = scalars.finat_element.fiat_equivalent.tabulate(0, places.reshape(-1, dimension))
        no_derivative = (0,) * dimension
        weights = table[no_derivative].reshape(len(nodes), *places.shape[:2])
        values = coarse.dat.data_ro_with_halos[coarse.cell_node_map().values_with_halo[self._parents]]
        fine = fd.Function(space)
        with_halos = np.zeros_like(fine.dat.data_ro_with_halos)
        with_halos[space.cell_node_map().values] = _combination(weights, values)
        fine.dat.data[:] = with_halos[: len(fine.dat.data_ro)]
        return fine

    def problem(self, coarse: Problem) -> Problem:
        """The same problem on the new mesh."""
        data = {name: self.carried(value) for name, value in _arguments(coarse).items()}
        return replace(coarse, **data | {"mesh": self.mesh})

    def carried(self, value: Any) -> Any:
        """An argument of `Problem` with all its expressions, of any shape, on the new mesh."""
        if isinstance(value, Mapping):
            return {key: self.carried(entry) for key, entry in value.items()}
        if type(value) is tuple or type(value) is list:
            return type(value)(map(self.carried, value))
        if not isinstance(value, ufl.core.expr.Expr):
            return value
        counterparts = {}
        for terminal in traverse_unique_terminals(value):
            if isinstance(terminal, fd.Function):
                parts = [self.function(part) for part in terminal.subfunctions]
                counterparts[terminal] = _joined(parts) if _is_mixed(terminal) else parts[0]
            elif isinstance(terminal, ufl.classes.GeometricQuantity):
                counterparts[terminal] = type(terminal)(self.mesh)
        return ufl.replace(value, counterparts)


def _places_in_parents(coarse: fd.MeshGeometry, fine: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """For each owned new cell, its parent, and its vertices in the parent's reference coordinates.

    A new vertex is the centre of the entity that it comes from: a vertex or an edge of the parent.
    """
    cell = fd.FunctionSpace(coarse, "DG", 0).finat_element.cell
    entities = [entity for level in cell.get_topology().values() for entity in level.values()]
    centres = np.array([np.mean(cell.get_vertices_of_subcomplex(entity), axis=0) for entity in entities])
    closures = fine.cell_closure[: fine.cell_set.size]
    vertices_and_cell = closures[:, [*range(coarse.topological_dimension + 1), -1]]
    points, where = np.unique(vertices_and_cell, return_inverse=True)
    transform = fine.topology_dm.getTransform()
    sources = np.array([transform.getSourcePoint(point)[0] for point in points.tolist()], dtype=int)[where]
    cell_of_point = np.zeros(coarse.topology_dm.getChart()[1], dtype=int)
    cell_of_point[coarse.cell_closure[:, -1]] = np.arange(len(coarse.cell_closure))
    parents = cell_of_point[sources[:, -1]]
    is_source = sources[:, :-1, None] == coarse.cell_closure[parents, None]  # by cell, vertex and entity
    return parents, centres[is_source.argmax(axis=2)]


def _combination(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Σ weight × value over a cell's basis. NaN and infinity count only where they have weight.

    The indices are b for the basis function, c for the cell, and n for the new node.
    """
    result = np.einsum("bcn,cb...->cn...", weights, np.where(np.isfinite(values), values, 0))
    for special in (-np.inf, np.inf, np.nan):
        present = np.isnan(values) if np.isnan(special) else values == special
        if present.any():
            result[np.einsum("bcn,cb...->cn...", abs(weights) > _NO_WEIGHT, present)] += special
    return result


# Data as values at points


def _is_mixed(function: fd.Function) -> bool:
    return type(function.ufl_element()) is MixedElement  # vector and tensor elements derive from it


def _scalar_element(function: fd.Function) -> FiniteElementBase:
    element = function.ufl_element()
    return element.sub_elements[0] if isinstance(element, VectorElement | TensorElement) else element


def _obstacle(function: fd.Function) -> str | None:
    """Why the function is not one polynomial on each cell, so that no refined mesh would hold it."""
    if _is_mixed(function):
        causes = [_obstacle(part) for part in function.subfunctions]
        return next((cause for cause in causes if cause), None)
    mesh = function.function_space().mesh()
    element = _scalar_element(function)
    if element.family() == "Real":
        return None
    if element.family() in _NOT_IN_CELLS:
        return f"a Function in a {element.family()} space has no values throughout its cells"
    if fd.FunctionSpace(mesh, element).finat_element.complex.is_macrocell():
        return "a Function of macro elements has kinks inside its cells, which refined cells do not follow"
    if element.pullback != ufl.identity_pullback and not is_affine(mesh):
        return f"a Function in a {element.family()} space is no polynomial on curved cells"
    return None


def _in_lagrange_space(function: fd.Function) -> fd.Function:
    """The same function, with point values as its coefficients. They may have been moments or slopes."""
    mesh = function.function_space().mesh()
    element = _scalar_element(function)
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


def _joined(parts: list[fd.Function]) -> ufl.core.expr.Expr:
    """The components of all parts in one vector, as a mixed Function has them."""
    return ufl.as_vector([part[index] for part in parts for index in np.ndindex(part.ufl_shape)])
