"""PETSc's Krylov methods for an equation's Jacobian, with multigrid and, for a flow, a block preconditioner.

That of a flow is the upper triangle [F Bᵀ; 0 S] of the Jacobian's block factors, with a V-cycle for F
and schur.py for S (Elman, Silvester and Wathen, Finite Elements and Fast Iterative Solvers, 2014). MINRES
takes the diagonal instead. The splits are named 0 for the velocity and 1 for the pressure.
"""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from ..fem.algebra import index_set, vector
from ..model.equations.equation import Equation
from .multigrid import (
    Options,
    algebraic_options,
    constants,
    prefixed,
    two_level_options,
    vertex_interpolation,
)
from .schur import SCHUR_OPTIONS, FlowGeometry, SchurInverse

DEFAULT_NAMES = ("mg", "fieldsplit")  # as a pc_type, either stands for the default that suits the equation
RESTART = 60  # GMRES keeps so many vectors, and its flexible form twice as many
MOST_ITERATIONS = 1000


class Krylov:
    """Gives PETSc's options for the matrix of the free unknowns, and then what options cannot express.

    Attributes:
        preconditioners: The values of pc_type that ask for these methods.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self.preconditioners = DEFAULT_NAMES if equation.solenoidal else (*DEFAULT_NAMES, "gamg")

    def options(self, is_symmetric: bool, overrides: Options) -> dict[str, object]:
        """Return ours, where the user's `overrides` are silent."""
        given = dict(overrides)
        if given.get("pc_type") in DEFAULT_NAMES:
            del given["pc_type"]
        if self._equation.definite:
            return {"ksp_type": "cg"} | self._field_options(True, given, "") | given

        method = given.pop("ksp_type", "gmres")
        if self._equation.solenoidal:
            is_definite = is_symmetric  # the velocity's block
            options = self._flow_options(is_definite, method == "minres", given)
        else:
            is_definite = is_symmetric and method in ("cg", "minres")  # as the user expects
            options = self._field_options(is_definite, given, "")
        if method == "gmres":
            options["ksp_pc_side"] = "right"  # so that it measures the true residual
            if not is_definite:  # a smoother that is itself a Krylov method is no linear operator
                method = "fgmres"
        options |= {"ksp_type": method, "ksp_gmres_restart": RESTART, "ksp_max_it": MOST_ITERATIONS}
        return options | given

    def stronger_options(self) -> dict[str, object]:
        """Return what may help if the defaults fail. It takes more memory and time."""
        prefix = "fieldsplit_0_" if self._equation.solenoidal else ""
        return {"ksp_gmres_restart": 200, "ksp_max_it": 10_000, f"{prefix}mg_levels_ksp_max_it": 8}

    def complete(self, pc: PETSc.PC, scale: np.ndarray | float, is_symmetric: bool) -> None:
        """Hand PETSc the blocks and the levels, for a matrix that has been scaled to D J D."""
        scale = np.broadcast_to(scale, pc.getOperators()[0].getLocalSize()[0])
        if pc.getType() == "fieldsplit":
            self._split(pc, scale, is_symmetric)
        else:
            self._coarsen(pc, scale)

    def _field_options(self, definite: bool, overrides: Options, prefix: str) -> dict[str, object]:
        chosen = overrides.get(f"{prefix}pc_type")
        degree = self._equation.rules.degree
        if chosen in (None, "mg") and degree > 1 and self._interpolation.getSize()[1] > 0:
            return prefixed(prefix, two_level_options(definite, degree))
        return prefixed(prefix, algebraic_options(definite))

    def _flow_options(self, is_symmetric: bool, is_diagonal: bool, overrides: Options) -> dict[str, object]:
        return {
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "schur",
            "pc_fieldsplit_schur_fact_type": "diag" if is_diagonal else "upper",
            "fieldsplit_0_ksp_type": "preonly",
            **self._field_options(is_symmetric, overrides, "fieldsplit_0_"),
            "fieldsplit_1_ksp_type": "preonly",
            **prefixed("fieldsplit_1_", SCHUR_OPTIONS),
        }

    def _coarsen(self, pc: PETSc.PC, scale: np.ndarray) -> None:
        comm = self._equation.comm
        if pc.getType() == "mg":
            interpolation = self._interpolation.copy()
            interpolation.diagonalScale(vector(comm, 1 / scale))
            pc.setMGInterpolation(1, interpolation)
        elif pc.getType() == "gamg" and not self._equation.definite:
            width = self._equation.state_space.block_size
            matrix = pc.getOperators()[1]
            matrix.setBlockSize(width)
            matrix.setNearNullSpace(constants(comm, scale, width))

    def _split(self, pc: PETSc.PC, scale: np.ndarray, is_symmetric: bool) -> None:
        comm = self._equation.comm
        geometry = self._geometry
        is_velocity = np.arange(len(scale)) < len(geometry.velocity_mass)
        velocities = index_set(comm, is_velocity)
        pressures = index_set(comm, ~is_velocity)
        pc.setFieldSplitIS(("0", velocities), ("1", pressures))

        # For a preconditioner of the user's choice, S is −M_p/ν.
        unpinned = index_set(comm, geometry.unpinned)
        mass = geometry.pressure_mass.createSubMatrix(unpinned, unpinned)
        mass.diagonalScale(vector(comm, scale[~is_velocity]), vector(comm, scale[~is_velocity]))
        mass.scale(-1 / (self._equation.current_viscosity() or 1.0))
        pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, mass)
        pc.setUp()

        for_velocity, for_pressure = pc.getFieldSplitSubKSP()
        self._coarsen(for_velocity.pc, scale[is_velocity])
        if for_pressure.pc.getType() == "python":
            gradient = pc.getOperators()[0].createSubMatrix(velocities, pressures)
            context = SchurInverse(
                self._equation,
                geometry,
                (for_velocity.getOperators()[0], gradient),
                (scale[is_velocity], scale[~is_velocity]),
                is_symmetric,
                for_pressure.getOptionsPrefix(),
            )
            for_pressure.pc.setPythonContext(context)

    @cached_property
    def _interpolation(self) -> PETSc.Mat:
        boundary = self._equation.boundary
        is_given = self._equation.dirichlet[: self._equation.state_size : boundary.space.block_size]
        return vertex_interpolation(boundary, ~is_given)

    @cached_property
    def _geometry(self) -> FlowGeometry:
        return FlowGeometry(self._equation)
