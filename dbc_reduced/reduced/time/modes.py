"""The preconditioner in time from the boundary's own modes, where the extension E is held as a matrix.

The modes v solve (EᵀKE) v = μ (EᵀME) v, for the stiffness and mass matrices K and M. They stand in for the
waves of the symbol, and unlike those they know the corners and the cells. With ‖v‖_Γ = 1, a mode has the
wave number k = ‖∇Ev‖² and the depth d = ‖Ev‖². At the frequency of the reaction s its depth shrinks to

    d(s) = (1/d² + 4 (Re √(k² + s))² − 4k²)^(−½),

which is the half-space's 1/(2 Re √(k² + s)) where d = 1/2k. The regularisation enters as it is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ...model.control import FieldControl
from ...model.regularisation import boundary_mass
from ...model.terms import Quadratic
from ...model.time.model import TimeModel
from ..lower_model import tracking_weight
from ..preconditioner.symbol import Frequency
from ..sensitivities import FLOOR
from .extension import ExtensionAtLevels
from .symbol import SpaceTimePreconditioner, frequency_bands

MOST_MODES = 1100  # each band of frequencies then holds two matrices of 10 MB
THINNEST = 0.87  # √3/2 of the depth of the mode's hat functions: no linear element decays faster


def has_modes(model: TimeModel, extension: ExtensionAtLevels) -> bool:
    """Whether the state responds like heat, and the objective over time is at most a target everywhere."""
    equation = model.equation
    mass = model.last.matrices.mass
    tracks_everywhere = all(
        isinstance(part.term, Quadratic) and all(gram is mass for _, gram in part.term.grams)
        for part in model.running_terms
    )
    is_field = isinstance(model.last.control, FieldControl) and model.control.has_one_map
    is_like_heat = equation.imposes_strongly and not equation.solenoidal
    fits = extension.is_dense and model.comm.allreduce(model.control.layout.size) <= MOST_MODES
    return tracks_everywhere and is_field and is_like_heat and fits


def preconditioner_of_modes(
    model: TimeModel, extension: ExtensionAtLevels, diffusivity: float
) -> SpaceTimePreconditioner | None:
    """All ranks take part, and rank 0 gets it."""
    forms = _forms_of(model, extension)
    if model.comm.rank > 0:
        return None
    modes = _Modes(forms)
    tracking = tracking_weight(model.terms_by_level()[-1], model.last)

    def operator(frequency: Frequency) -> _LevelMatrix:
        matrix = forms.regularisation + frequency.smoothing * forms.on_boundary
        return _LevelMatrix(matrix + tracking * modes.mass_at(frequency.reaction), forms)

    bands = [(numbers, operator(frequency)) for numbers, frequency in frequency_bands(model, diffusivity)]
    return SpaceTimePreconditioner(bands, model.control.layout.by_level(), model.grid.weights[1:])


@dataclass(frozen=True)
class _Forms:
    """Matrices on the unknowns of one level: ‖Eg‖², ‖∇Eg‖², ‖g‖²_Γ, ‖g's hat functions‖² and λ‖g‖²."""

    mass: np.ndarray
    stiffness: np.ndarray
    on_boundary: np.ndarray
    of_hats: np.ndarray
    regularisation: np.ndarray


def _forms_of(model: TimeModel, extension: ExtensionAtLevels) -> _Forms:
    comm = model.comm
    level = model.last
    shapes = model.control.shapes(0)
    coordinates = extension.coordinates(shapes)
    mass, stiffness = (
        coordinates @ extension.pulled_back(gram) @ coordinates.T
        for gram in (level.matrices.mass, level.matrices.stiffness)
    )
    on_boundary, of_hats = (
        comm.allreduce(shapes @ gram.apply(shapes).T)
        for gram in (boundary_mass(level.matrices, level.equation.boundary), level.matrices.mass)
    )
    regularisation = np.zeros(mass.shape)
    for weight, gram in level.regularisation.grams:
        if level.norm.on_boundary:
            regularisation += weight * comm.allreduce(shapes @ gram.apply(shapes).T)
        else:
            regularisation += weight * coordinates @ extension.pulled_back(gram) @ coordinates.T
    return _Forms(mass, stiffness, on_boundary, of_hats, regularisation)


class _Modes:
    def __init__(self, forms: _Forms) -> None:
        mass = _definite(forms.mass)
        vectors = linalg.eigh(forms.stiffness, mass)[1]  # each has the mass 1
        on_boundary, stiffness, of_hats = (
            np.einsum("ij,ij->j", vectors, matrix @ vectors)
            for matrix in (forms.on_boundary, forms.stiffness, forms.of_hats)
        )
        self._duals = mass @ vectors
        self._depths = 1 / on_boundary
        self._wave_numbers = abs(stiffness) / on_boundary
        self._least_shares = THINNEST * np.minimum(of_hats, 1)

    def mass_at(self, reaction: complex) -> np.ndarray:
        """The matrix of ‖δu‖², for the state's response at this frequency."""
        k = self._wave_numbers
        faster = np.maximum(np.sqrt(k**2 + reaction).real ** 2 - k**2, 0)
        shares = np.maximum((1 + 4 * faster * self._depths**2) ** -0.5, self._least_shares)
        return (self._duals * shares) @ self._duals.T


class _LevelMatrix:
    """The operator of one band of frequencies."""

    def __init__(self, matrix: np.ndarray, forms: _Forms) -> None:
        self._matrix = _definite(matrix)
        self._forms = forms
        self.diagonal = self._matrix.diagonal()

    def apply(self, step: np.ndarray) -> np.ndarray:
        return step @ self._matrix

    def approximate_inverse(self, gradient: np.ndarray) -> np.ndarray:
        return gradient @ self._inverse

    def state_norms(self, step: np.ndarray) -> tuple[float, float]:
        """Those of the extension."""
        values, slopes = (np.vdot(step, step @ form) for form in (self._forms.mass, self._forms.stiffness))
        return np.sqrt(abs(values)), np.sqrt(abs(slopes))

    @cached_property
    def _inverse(self) -> np.ndarray:
        return linalg.cho_solve(linalg.cho_factor(self._matrix), np.eye(len(self._matrix)))


def _definite(matrix: np.ndarray) -> np.ndarray:
    """Constants may cost nothing, and an unknown whose direction vanishes moves nothing."""
    diagonal = matrix.diagonal()
    return (matrix + matrix.T) / 2 + np.diag(np.where(diagonal > 0, FLOOR * diagonal, diagonal.max() or 1.0))
