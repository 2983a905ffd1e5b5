"""Meshes: file → `MeshFile` → `CleanMesh` → Firedrake."""
