"""The faults that the workarounds mend. A test of "still" that fails says that its workaround can go."""

import firedrake as fd
import pytest
import ufl
from firedrake.adjoint_utils import checkpointing
from helpers import mesh_named, nodal, saddle
from pyadjoint import Control, ReducedFunctional, continue_annotation, set_working_tape

from dbc_reduced.fem.tape import private_tape
from dbc_reduced.fem.workarounds import Parameter, is_circular, symbolic
from dbc_reduced.fem.workarounds.taping import (
    InMemoryFunctional,
    TidyTape,
    fix_quadrature,
    numbers_as_functions,
)

MESH = mesh_named("square:2")


def test_ufl_still_corrupts_abs_of_abs(monkeypatch):
    x = fd.SpatialCoordinate(MESH)[0]
    assert not is_circular(abs(abs(x)))
    monkeypatch.setattr(ufl.classes.Abs, "__init__", symbolic._initialise_abs)
    assert is_circular(abs(abs(x)))


def test_ufl_still_orders_constants_by_their_values():
    def signature(kind, a, b):
        x, y = fd.SpatialCoordinate(MESH)
        first = kind(a)
        second = kind(b)
        return (((first + second) * x + first * y) * fd.dx).signature()

    assert signature(fd.Constant, 1, 2) != signature(fd.Constant, 2, 1)
    assert signature(Parameter, 1, 2) == signature(Parameter, 2, 1)


def taped(function, kind=ReducedFunctional, tape=None):
    """The functional, and the state at which it was recorded."""
    state = nodal(MESH, saddle)
    with private_tape(), set_working_tape(tape) as tape:
        continue_annotation()
        control = Control(state)
        return kind(function(state), control, tape=tape), state


def slope_error(functional, state):
    """The gradient's relative error along a constant, against central differences."""
    step = 1e-5
    ahead = functional(nodal(MESH, lambda x, y: saddle(x, y) + step))
    behind = functional(nodal(MESH, lambda x, y: saddle(x, y) - step))
    functional(state)
    return abs(functional.derivative().dat.data_ro.sum() * 2 * step / (ahead - behind) - 1)


def test_firedrake_still_gives_a_derivative_another_quadrature_rule():
    functional, state = taped(lambda u: fd.assemble(fd.exp(9 * u) * fd.dx))
    assert slope_error(functional, state) > 1e-5
    fix_quadrature(functional.tape)
    assert slope_error(functional, state) < 1e-7


def test_ufl_still_freezes_a_taped_number():
    def variance(u):
        return fd.assemble((u - fd.assemble(u * fd.dx)) ** 2 * fd.dx)

    constant = nodal(MESH, lambda x, y: 1 + 0 * x)
    assert taped(variance)[0](constant) > 1
    with numbers_as_functions(MESH):
        functional = taped(variance)[0]
    assert functional(constant) == pytest.approx(0, abs=1e-20)


def test_pyadjoint_still_leaves_a_tapes_inputs_on_the_users_functions():
    weight = nodal(MESH, saddle)
    functional = taped(lambda u: fd.assemble(weight * u * fd.dx), tape=TidyTape())[0]
    assert weight.block_variable.checkpoint is not None
    functional.tape.detach(functional.controls[0].block_variable)
    assert weight.block_variable.checkpoint is None


def test_firedrake_still_has_one_switch_for_the_disk_checkpoints_of_all_tapes():
    def square(u):
        return fd.assemble(fd.assemble(fd.interpolate(2 * u, u.function_space())) ** 2 * fd.dx)

    plain, state = taped(square)
    in_memory = taped(square, InMemoryFunctional)[0]
    expected = plain(state)
    with private_tape():
        checkpointing.continue_disk_checkpointing()
        with pytest.raises(ValueError, match="No current checkpoint file"):
            plain(state)
        assert in_memory(state) == expected
        assert slope_error(in_memory, state) < 1e-7
