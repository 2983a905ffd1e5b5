"""One reader for each file format: a path → `MeshFile`."""
