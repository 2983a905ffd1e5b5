"""Data by region: one datum for each cell tag, joined into one expression."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..errors import InputError
from .data import as_expression, frozen_datum, shape_of, with_shape
from .nodal import first_place
from .parallel import global_count
from .spaces import cellwise_space
from .tags import as_tags, cell_indicator


def by_region(subject: str, data: Mapping[object, object], mesh: fd.MeshGeometry, everywhere: bool) -> Expr:
    """Return the expression that equals each datum on the cells of its tags.

    Args:
        subject: The keyword that gave the data.
        data: A datum for each tag, or for each group of tags. No cell may have two.
        mesh: The mesh.
        everywhere: Whether each cell must have one. Otherwise the others get zero.
    """
    if not data:
        raise InputError(subject, "names no region")
    given = {as_tags(subject, tags): frozen_datum(subject, datum, mesh) for tags, datum in data.items()}
    shape = max(shape_of(datum) for datum in given.values())
    cells = cellwise_space(mesh)
    numbers = fd.Function(cells)  # all plain numbers in one function, so that new values need no new kernel
    covered = np.zeros(len(numbers.dat.data_ro), dtype=bool)
    expression = ufl.zero(*shape) if shape else numbers
    for tags, datum in given.items():
        indicator = cell_indicator(mesh, subject, tags)
        inside = indicator.dat.data_ro > 0
        if global_count(mesh.comm, inside & covered):
            place = first_place(cells, inside & covered)
            raise InputError(
                subject, f"is given twice for the cell at {place}, in {','.join(map(str, tags))!r}"
            )
        covered |= inside
        if isinstance(datum, float) and not shape:
            numbers.dat.data[inside] = datum
        else:
            inner = as_expression(with_shape(subject, datum, shape), shape)
            expression = ufl.conditional(ufl.gt(indicator, 0.5), inner, expression)
    missing = global_count(mesh.comm, ~covered)
    if everywhere and missing:
        place = first_place(cells, ~covered)
        raise InputError(
            subject, f"is not given for {missing} cell(s), such as that at {place}; name every region"
        )
    return expression
