"""VTK: legacy files, VTU, PVTU and PVD."""
