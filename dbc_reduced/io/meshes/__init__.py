"""Meshes, from a file or by name.

A file passes through three steps, which `reading.read_mesh` runs:

1. A reader in `formats` turns it into a `contents.MeshFile`, in a process that `guard` limits.
2. `cleaning` makes that a `CleanMesh`. On the way `geometry` checks the cells, and `tagging` finds the tags.
3. `building` makes the Firedrake mesh, with the coordinates that `scaling` gives.
"""
