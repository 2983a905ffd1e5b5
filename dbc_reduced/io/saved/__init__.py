"""HDF5 files that survive a failing disk.

HDF5 does not recover from a failed write: it may report nothing, crash at exit, or leave ranks waiting.
So Firedrake writes a draft where that cannot happen, and Python writes the packed copy to the disk.
"""
