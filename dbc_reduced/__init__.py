"""Dirichlet boundary control of diffusion, transport and flow, steady or in time, solved in reduced space.

The names in `__all__` are the public interface; the submodules are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import ConvergenceWarning, InputError, LinearSolveError, MeshWarning, NoiseWarning

if TYPE_CHECKING:
    from .fem.clock import t
    from .io.loggers.log import read_log
    from .io.meshes.reading import read_field, read_mesh
    from .io.saved.checkpoint import load
    from .methods import solve
    from .model.time.grid import Time
    from .problem import Problem
    from .reduced.tape import reduced_functional
    from .solution import Solution
    from .studies.adaptivity import adapt
    from .studies.comparison import compare
    from .studies.convergence import convergence_study
    from .studies.sweeps import sweep

__all__ = [
    "ConvergenceWarning",
    "InputError",
    "LinearSolveError",
    "MeshWarning",
    "NoiseWarning",
    "Problem",
    "Solution",
    "Time",
    "adapt",
    "compare",
    "convergence_study",
    "load",
    "read_field",
    "read_log",
    "read_mesh",
    "reduced_functional",
    "solve",
    "sweep",
    "t",
]

# Firedrake takes seconds to import, so whatever needs it is loaded on first use.
_HOMES = {
    "Problem": ".problem",
    "Solution": ".solution",
    "Time": ".model.time.grid",
    "adapt": ".studies.adaptivity",
    "compare": ".studies.comparison",
    "convergence_study": ".studies.convergence",
    "load": ".io.saved.checkpoint",
    "read_field": ".io.meshes.reading",
    "read_log": ".io.loggers.log",
    "read_mesh": ".io.meshes.reading",
    "reduced_functional": ".reduced.tape",
    "solve": ".methods",
    "sweep": ".studies.sweeps",
    "t": ".fem.clock",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("dbc-reduced")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
