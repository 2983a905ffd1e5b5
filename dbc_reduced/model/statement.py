"""TEMPORARY: `stated` has moved to equations/choice.py. Delete this file once nothing imports it."""

from .equations.choice import stated

__all__ = ["stated"]
