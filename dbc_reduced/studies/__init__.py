"""Sequences of solves, built on `solve` alone."""
