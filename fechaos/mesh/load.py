"""Loading a mesh file."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from skfem import Mesh

from fechaos.mesh.building import build_mesh
from fechaos.mesh.formats.detect import read_source
from fechaos.mesh.formats.facet_file import add_facets
from fechaos.mesh.formats.via_meshio import is_meshio_mesh
from fechaos.support.errors import InputError, MeshError, warn_accuracy

if TYPE_CHECKING:
    import meshio


def load_mesh(
    path: "str | os.PathLike[str] | meshio.Mesh",
    *,
    facets: "str | os.PathLike[str] | meshio.Mesh | None" = None,
    merge: bool = False,
    periodic: bool = False,
) -> Mesh:
    """Read a mesh file, or a `meshio.Mesh`, as a scikit-fem mesh.

    The file's groups become `mesh.boundaries` and `mesh.subdomains`, and its fields `mesh.point_data` and
    `mesh.cell_data`. Unused nodes and repeated cells are dropped, mixed cells are split into simplices, and a flat
    mesh is 2D in whichever plane it lies. `facets` is a second file, or `meshio.Mesh`, with tags for the boundaries.
    `merge=True` joins parts that touch, where their nodes coincide.
    `periodic=True` joins the sides that the `$Periodic` section of a Gmsh file pairs.

    Raises `MeshError` for a file that cannot be used, and `AccuracyWarning` for a doubtful one.

    Time and memory are about linear in the size of the file.

    Examples:
        >>> import meshio, fechaos as fc
        >>> corners = [[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
        >>> square = meshio.Mesh(corners, [("triangle", [[0, 1, 2], [0, 2, 3]])])
        >>> square.write("square.vtu")
        >>> mesh = fc.load_mesh("square.vtu")
        >>> mesh.p.shape, mesh.t.shape
        ((2, 4), (3, 2))
    """
    source = _source(path, "load_mesh")
    facet_source = None if facets is None else _source(facets, "facets=")
    if not isinstance(periodic, bool | np.bool_):
        raise InputError(
            f"periodic must be True or False; got {periodic!r:.60}. For axes, use fechaos.periodic(mesh, axes)."
        )
    name = path if isinstance(source, Path) else "the meshio mesh"
    try:
        with np.errstate(all="ignore"):
            raw = read_source(source, has_facet_file=facets is not None)
            if facet_source is not None:
                add_facets(raw, facet_source)
            mesh = build_mesh(raw, merge, periodic)
    except MeshError as error:
        raise MeshError(f"Cannot load {name}: {error}") from error.__cause__
    except MemoryError:
        raise MeshError(f"Cannot load {name}: it does not fit in memory. Export a coarser mesh.") from None
    for doubt in raw.doubts:
        warn_accuracy(f"In {name}, {doubt}")
    return mesh


def _source(given: object, taker: str) -> "Path | meshio.Mesh":
    if isinstance(given, str | os.PathLike):
        return Path(os.path.expanduser(given))
    if not is_meshio_mesh(given):
        raise MeshError(f"{taker} takes the path of a mesh file, or a meshio.Mesh; got {type(given).__name__}.")
    return given
