"""Meshes, expressions and tables."""
