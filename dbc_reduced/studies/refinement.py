"""A problem carried over to a refined mesh."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from ..errors import InputError
from ..fem.parallel import global_count
from ..fem.periodic import seams_of, set_seams
from ..fem.spaces import geometry_degree, reference_nodes
from ..fem.sphere import is_round, rounded
from ..fem.tags import names_of, set_names
from ..problem import Problem
from .embedding import in_lagrange_space, is_mixed, joined, obstacle, scalar_element


def require_refinable(problem: Problem) -> None:
    mesh = problem.mesh
    if not mesh.ufl_cell().is_simplex:
        raise InputError("mesh", f"adapt refines triangles and tetrahedra, not a {mesh.ufl_cell().cellname}")
    if mesh.coordinates.ufl_element().family() != "Lagrange":
        raise InputError("mesh", "adapt does not refine periodic meshes")
    if cause := obstacle(mesh.coordinates):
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
            if cause := obstacle(function):
                raise InputError(name, f"adapt cannot refine it: {cause}; interpolate it into CG or DG")


def _arguments(problem: Problem) -> dict[str, Any]:
    return {field.name: getattr(problem, field.name) for field in fields(problem) if field.init}


def _functions_in(value: object) -> Iterator[fd.Function]:
    if isinstance(value, ufl.core.expr.Expr):
        yield from (leaf for leaf in traverse_unique_terminals(value) if isinstance(leaf, fd.Function))
    elif isinstance(value, Mapping | tuple | list):
        for entry in value.values() if isinstance(value, Mapping) else value:
            yield from _functions_in(entry)


class Refinement:
    """Firedrake refines the straight cells that a mesh was made with, even if it has moved or is curved.

    So each new cell takes its coordinates, like all data, from its place in its parent.
    `marks` is 1 on the cells to refine, and 0 on the others.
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
        coarse = in_lagrange_space(coarse)
        space = fd.FunctionSpace(self.mesh, coarse.ufl_element())
        scalars = fd.FunctionSpace(self.mesh, scalar_element(coarse))
        nodes = reference_nodes(scalars)
        places = np.column_stack([1 - nodes.sum(axis=1), nodes]) @ self._vertices
        basis = scalars.finat_element.fiat_equivalent.tabulate(0, places.reshape(-1, nodes.shape[1]))
        weights = basis[(0,) * nodes.shape[1]].reshape(len(nodes), *places.shape[:2])
        values = coarse.dat.data_ro_with_halos[coarse.cell_node_map().values_with_halo[self._parents]]
        fine = fd.Function(space)
        every = np.zeros_like(fine.dat.data_ro_with_halos)
        every[space.cell_node_map().values] = _combination(weights, values)
        fine.dat.data[:] = every[: len(fine.dat.data_ro)]
        return fine

    def problem(self, coarse: Problem) -> Problem:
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
                counterparts[terminal] = joined(parts) if is_mixed(terminal) else parts[0]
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
    points, where = np.unique(
        closures[:, [*range(coarse.topological_dimension + 1), -1]], return_inverse=True
    )
    transform = fine.topology_dm.getTransform()
    sources = np.array([transform.getSourcePoint(point)[0] for point in points.tolist()], dtype=int)[where]
    cell_of_point = np.zeros(coarse.topology_dm.getChart()[1], dtype=int)
    cell_of_point[coarse.cell_closure[:, -1]] = np.arange(len(coarse.cell_closure))
    parents = cell_of_point[sources[:, -1]]
    return parents, centres[(sources[:, :-1, None] == coarse.cell_closure[parents, None]).argmax(axis=2)]


def _combination(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Σ weight × value over a cell's basis. NaN and infinity count only where they have weight."""
    result = np.einsum("bcn,cb...->cn...", weights, np.where(np.isfinite(values), values, 0))
    for special in (-np.inf, np.inf, np.nan):
        present = np.isnan(values) if np.isnan(special) else values == special
        if present.any():
            result[np.einsum("bcn,cb...->cn...", abs(weights) > 1e-12, present)] += special
    return result
