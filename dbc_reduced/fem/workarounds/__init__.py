"""Workarounds for faults in UFL, Firedrake and pyadjoint.

Each names the fault that it mends. Each has a test that shows the fault in the library itself:
when that test fails, the library has been repaired, and the workaround can go.
"""

from .symbolic import Parameter, is_circular

__all__ = ["Parameter", "is_circular"]
