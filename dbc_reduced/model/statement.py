"""The old home of `stated`, from which studies/estimator.py still imports it."""

from .equations.choice import stated

__all__ = ["stated"]
