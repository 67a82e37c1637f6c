"""Loading a mesh file."""

import os
import warnings
from pathlib import Path

import numpy as np
from skfem import Mesh

from fechaos.mesh.building import build_mesh
from fechaos.mesh.formats.detect import read_file
from fechaos.support.errors import InputError, MeshError, warn_accuracy


def load_mesh(path: str | os.PathLike[str], *, merge: bool = False, periodic: bool = False) -> Mesh:
    """Read a mesh file as a scikit-fem mesh.

    The file's groups become `mesh.boundaries` and `mesh.subdomains`, and its fields `mesh.point_data` and
    `mesh.cell_data`. Unused nodes and repeated cells are dropped, mixed cells are split into simplices, and a flat
    mesh is 2D in whichever plane it lies. `merge=True` joins parts that touch, where their nodes coincide.
    `periodic=True` joins the sides that the `$Periodic` section of a Gmsh file pairs.

    Raises `MeshError` for a file that cannot be used, and `AccuracyWarning` for a doubtful one.
    """
    if not isinstance(path, str | os.PathLike):
        raise MeshError(f"load_mesh takes the path of a mesh file; got {type(path).__name__}.")
    if not isinstance(periodic, bool | np.bool_):
        raise InputError(
            f"periodic must be True or False; got {periodic!r:.60}. For axes, use fechaos.periodic(mesh, axes)."
        )
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # Older versions of NumPy only warn when they stop at a word that is no number.
            warnings.filterwarnings("error", "string or file could not be read")
            raw = read_file(Path(os.path.expanduser(path)))
            mesh = build_mesh(raw, merge, periodic)
    except MeshError as error:
        raise MeshError(f"Cannot load {path}: {error}") from error.__cause__
    except MemoryError:
        raise MeshError(f"Cannot load {path}: it does not fit in memory. Export a coarser mesh.") from None
    for doubt in raw.doubts:
        warn_accuracy(f"In {path}, {doubt}")
    return mesh
