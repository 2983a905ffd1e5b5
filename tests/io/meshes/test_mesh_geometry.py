"""Cells that are not one conforming mesh, in any position and unit of length."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_files import grid
from scipy.stats import special_ortho_group

from dbc_reduced.fem.cells import SHAPES
from dbc_reduced.io.meshes.cleaning import clean
from dbc_reduced.io.meshes.contents import Block, MeshFault, MeshFile

kinds = pytest.mark.parametrize("kind", ["triangle", "quad", "tetra", "hexahedron"])

# A second box beside the unit one: its cells per side, its size, its place, and what must be said.
CASES = {
    "far": (3, 1, [3, 0, 0], None),
    "thin gap": (3, 1, [1 + 1e-5, 0, 0], None),
    "unmerged": (2, 1, [1, 0, 0], "distinct points"),
    "finer": (3, 1, [1, 0, 0], "hanging nodes"),
    "shifted along": (2, 0.2, [1, 0.13, 0.17], "hanging nodes"),
    "corner in corner": (2, 1, [0.9, 0.93, 0.95], "overlapping"),
    "thin overlap": (2, 1, [0.998, 0, 0], "overlapping"),
    "by whole cells": (2, 1, [0.5, 0.5, 0.5], "overlapping"),
    "on top": (2, 1, [0, 0, 0], "overlapping"),
    "inside one cell": (1, 0.02, [0.3, 0.1, 0.2], "overlapping"),
}


def verdict(kind, points, cells):
    try:
        return " ".join(clean(MeshFile(points, [Block.of(kind, cells)])).notices)
    except MeshFault as fault:
        return str(fault)


@kinds
@settings(max_examples=5)
@given(seed=st.integers(0, 2**31))
def test_two_boxes(kind, seed):
    random, (points, cells) = np.random.default_rng(seed), grid(2, kind)
    dimension = points.shape[1]
    turn = special_ortho_group.rvs(dimension, random_state=random) * 10 ** random.uniform(-6, 4)
    for case, (n, size, shift, expected) in CASES.items():
        other, its_cells = grid(n, kind)
        both = np.vstack([points, other * size + shift[:dimension]])
        for placed in (both, both @ turn):
            said = verdict(kind, placed, np.vstack([cells, its_cells + len(points)]))
            assert expected in said if expected else said == "", case


@kinds
def test_an_island_in_a_hole_is_legal(kind):
    points, cells = grid(5, kind)
    ring = np.round(5 * abs(points[cells].mean(axis=1) - 0.5).max(axis=1))
    assert verdict(kind, points, cells[ring != 1]) == ""


def test_a_slit_is_legal():
    points, cells = grid(4)
    above = points[cells].mean(axis=1)[:, 1:] > 0.5
    cut = np.where(above & ((points[:, 1] == 0.5) & (points[:, 0] < 0.5))[cells], cells + len(points), cells)
    [notice] = clean(MeshFile(np.vstack([points, points]), [Block.of("triangle", cut)])).notices
    assert "4 distinct points" in notice and "unless a slit is meant" in notice


def test_a_cell_folded_over_its_neighbour():
    points, cells = grid(4)
    points[12] = [0.83, 0.55]
    assert "same side" in verdict("triangle", points, cells)


def test_a_strip_that_winds_over_itself():
    points, cells = grid(12)
    radius, angle = 1 + points[:, 0], 7 * points[:, 1]
    assert "overlapping" in verdict("triangle", radius[:, None] * np.c_[np.cos(angle), np.sin(angle)], cells)


def test_a_hanging_node_in_a_file_of_six_digits():
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [2, 0], [2, 0.5], [2, 1], [1, 0.5]])
    for angle in np.linspace(0.1, 1.5, 8):
        turned = (points + 5) @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        rounded = np.char.mod("%.6g", turned).astype(float)
        assert "hanging" in verdict("quad", rounded, [[0, 1, 2, 3], [1, 4, 5, 7], [7, 5, 6, 2]])


def test_a_square_face_that_two_sides_cut_differently():
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.5, 0.5, 1], [0.5, 0.5, -1.0]])
    assert "touch" in verdict("tetra", points, [[0, 1, 2, 4], [0, 2, 3, 4], [0, 1, 3, 5], [1, 2, 3, 5]])


def test_a_thin_gap_between_curved_cells_is_legal():
    """The chords of the two arcs cross, though the arcs do not."""
    points, cells = [], []
    for n, inner in [(3, 1.0), (4, 2.005)]:
        square, corners = grid(n, "quad")
        nodes, numbers = np.unique(
            (SHAPES["quad"].straight_nodes(9) @ square[corners]).reshape(-1, 2).round(12),
            axis=0,
            return_inverse=True,
        )
        cells.append(numbers.reshape(-1, 9) + sum(map(len, points)))
        points.append((inner + nodes[:, :1]) * np.c_[np.cos(1.5 * nodes[:, 1]), np.sin(1.5 * nodes[:, 1])])
    assert verdict("quad9", np.vstack(points), np.vstack(cells)) == ""
