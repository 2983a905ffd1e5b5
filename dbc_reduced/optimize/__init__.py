"""Bound-constrained minimisation on plain arrays. Nothing here imports Firedrake."""
