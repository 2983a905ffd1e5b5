"""A workaround for the speed of Firedrake's `CheckpointFile`.

The fault: for each function that it saves, `CheckpointFile` counts the cones of the whole mesh three times,
to see that the mesh in the file is still the same. That is 85 % of the time of saving a solution, and no
public method avoids it. If Firedrake renames the private method, saving is only slower.

tests/io/saved/test_saving.py tells when this can go.
"""

import firedrake as fd
from firedrake.mesh import MeshTopology


class OneMeshCheckpointFile(fd.CheckpointFile):
    """A new checkpoint file whose functions all live on one mesh."""

    _has_topology = False

    def _save_mesh_topology(self, tmesh: MeshTopology) -> None:
        if not self._has_topology:
            super()._save_mesh_topology(tmesh)
            self._has_topology = True
