"""Expressions as people type them, turned into UFL. Nothing is ever passed to eval."""
