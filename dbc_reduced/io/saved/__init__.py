"""Saved solutions: `Solution.save` and `load`.

Firedrake never opens the user's file, in either direction. It only sees a private draft:

    save:  Firedrake → draft → allow-list → compressed file, with our record and a checksum
    load:  file → allow-list → draft → Firedrake

There are three reasons. Firedrake evaluates and unpickles what it finds in a checkpoint. HDF5 does not
recover from a failed write. And PETSc and Open MPI cannot open every path that the system allows.
"""
