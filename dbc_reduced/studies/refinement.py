"""A problem carried over to a refined mesh."""

from dataclasses import fields, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.mesh import make_mesh_from_mesh_topology
from ufl.corealg.traversal import traverse_unique_terminals

from ..domain.sphere import is_round, rounded
from ..domain.tags import names_of, set_names
from ..domain.topology import geometry_degree, reference_nodes
from ..errors import InputError
from ..problem import Problem

_NODAL_FAMILIES = ("Lagrange", "Discontinuous Lagrange")


def require_refinable(problem: Problem) -> None:
    mesh = problem.mesh
    if not mesh.ufl_cell().is_simplex:
        raise InputError("mesh", f"adapt refines triangles and tetrahedra, not a {mesh.ufl_cell().cellname}")
    if mesh.coordinates.ufl_element().family() != "Lagrange":
        raise InputError("mesh", "adapt does not refine periodic meshes")
    for name, datum in [
        *_expressions(problem).items(),
        *(("fixed", d) for d in (problem.fixed or {}).values()),
    ]:
        for terminal in traverse_unique_terminals(ufl.as_ufl(datum)):
            if isinstance(terminal, fd.Function) and terminal.ufl_element().family() not in (
                *_NODAL_FAMILIES,
                "Real",
            ):
                raise InputError(
                    name, "adapt takes Functions in CG and DG spaces only; interpolate it into one"
                )


def _expressions(problem: Problem) -> dict[str, Any]:
    values = {field.name: getattr(problem, field.name) for field in fields(problem)}
    return {name: value for name, value in values.items() if isinstance(value, ufl.core.expr.Expr)}


class Refinement:
    """Firedrake refines the straight cells that a mesh was made with, even if it has moved or is curved.

    So each new cell takes its coordinates, like all data, from its place in its parent.
    """

    def __init__(self, marks: Any) -> None:
        coarse = marks.function_space().mesh()
        self.mesh = straight = coarse.refine_marked_elements(marks)
        points = coarse.cell_closure[:, -1]
        cell_of_point = np.zeros(points.max(initial=0) + 1, dtype=int)
        cell_of_point[points] = np.arange(len(points))
        owned = straight.cell_closure[: straight.cell_set.size, -1]
        self._parents = cell_of_point[straight._adaptive_fine_to_coarse_points[owned]]

        outer = _corners(make_mesh_from_mesh_topology(coarse.topology, coarse.name))[self._parents]
        inner = _corners(straight)[: len(owned)]
        # Each new cell's vertices in the reference coordinates of its parent.
        self._vertices = (inner - outer[:, :1]) @ np.linalg.inv(outer[:, 1:] - outer[:, :1])
        del straight._adaptive_parent  # or every mesh would keep all earlier ones alive

        self.mesh = fd.Mesh(self.function(coarse.coordinates))
        if is_round(coarse):
            self.mesh = rounded(self.mesh, geometry_degree(coarse))
        set_names(self.mesh, names_of(coarse))

    def function(self, coarse: Any) -> Any:
        """The same piecewise polynomial on the new mesh."""
        space, element = fd.FunctionSpace(self.mesh, coarse.ufl_element()), coarse.ufl_element()
        if element.family() == "Real":
            return fd.Function(space, val=coarse.dat.data_ro.copy())
        scalars = fd.FunctionSpace(self.mesh, element.sub_elements[0]) if element.sub_elements else space
        nodes = reference_nodes(scalars)
        places = np.column_stack([1 - nodes.sum(axis=1), nodes]) @ self._vertices
        basis = scalars.finat_element.fiat_equivalent.tabulate(0, places.reshape(-1, nodes.shape[1]))
        weights = basis[(0,) * nodes.shape[1]].reshape(len(nodes), *places.shape[:2])
        values = coarse.dat.data_ro_with_halos[coarse.cell_node_map().values_with_halo[self._parents]]
        fine = fd.Function(space)
        every = np.zeros_like(fine.dat.data_ro_with_halos)
        every[space.cell_node_map().values] = np.einsum("bcn,cb...->cn...", weights, values)
        fine.dat.data[:] = every[: len(fine.dat.data_ro)]
        return fine

    def problem(self, coarse: Problem) -> Problem:
        data = {name: self._datum(datum) for name, datum in _expressions(coarse).items()}
        fixed = coarse.fixed and {tags: self._datum(datum) for tags, datum in coarse.fixed.items()}
        return replace(coarse, mesh=self.mesh, fixed=fixed, **data)

    def _datum(self, datum: Any) -> Any:
        if isinstance(datum, float):
            return datum
        counterparts = {}
        for terminal in traverse_unique_terminals(datum):
            if isinstance(terminal, fd.Function):
                counterparts[terminal] = self.function(terminal)
            elif isinstance(terminal, ufl.classes.GeometricQuantity):
                counterparts[terminal] = type(terminal)(self.mesh)
        return ufl.replace(datum, counterparts)


def _corners(straight: Any) -> np.ndarray:
    return straight.coordinates.dat.data_ro_with_halos[straight.coordinates.cell_node_map().values_with_halo]
