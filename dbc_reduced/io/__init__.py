"""Meshes, expressions and problem files in; result files and pictures out."""
