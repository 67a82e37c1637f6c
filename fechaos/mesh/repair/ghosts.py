"""Cells that VTK's conventions mark as no part of the mesh."""

import numpy as np

from fechaos.mesh.raw import RawMesh

_GHOST_CELL = 1 | 8 | 32  # the bits of vtkGhostType for a copy from another piece, a refined cell and a hidden one
_HIDDEN_POINT = 2  # its bit for a point that hides its cells


def drop_ghost_cells(raw: RawMesh) -> None:
    """Leave out the cells that VTK leaves out of its integrals, and the fields that mark them."""
    raw.point_data.pop("vtkGhostLevels", None)
    points = raw.point_data.pop("vtkGhostType", None)
    for block in raw.blocks:
        ghost = np.zeros(len(block.nodes), dtype=bool)
        if "vtkGhostType" in block.data:
            ghost |= block.data.pop("vtkGhostType").ravel().astype(np.int64) & _GHOST_CELL != 0
        if "vtkGhostLevels" in block.data:  # before VTK 6.3
            ghost |= block.data.pop("vtkGhostLevels").ravel() > 0
        if points is not None:
            ghost |= (points.ravel().astype(np.int64)[block.corners] & _HIDDEN_POINT != 0).any(axis=1)
        if ghost.any():
            block.keep(~ghost)
    raw.blocks = [block for block in raw.blocks if len(block.nodes)]
