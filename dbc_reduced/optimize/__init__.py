"""Minimisation on arrays alone. `search.minimise` is the entry, and `error_bound` decides "converged"."""
