"""A scikit-fem basis as plain values and arrays, and back."""

from typing import Any

import numpy as np
import skfem
from skfem.assembly import Dofs

from fechaos.io.hdf5.elements import build_element, describe_element, element_size, skfem_class
from fechaos.io.hdf5.store import Store, checksum
from fechaos.mesh import skfem_internals
from fechaos.mesh.orientation import OrientedFacets
from fechaos.mesh.periodic_mesh import PeriodicMesh, with_cells, with_nodes_of_mesh
from fechaos.mesh.placement import Placement, placed, placement_of
from fechaos.support.errors import InputError
from fechaos.support.ram import require_memory
from fechaos.support.types import Array


def pack_basis(basis: skfem.CellBasis) -> tuple[dict[str, Any], dict[str, Array]]:
    """The description and the arrays from which `unpack_basis` rebuilds `basis`."""
    is_joined = isinstance(basis.mesh, PeriodicMesh)
    mesh = basis.mesh.opened if is_joined else basis.mesh
    placement = placement_of(mesh)
    element, mesh_class = describe_element(basis.elem), _mesh_class(mesh)
    _check_standard(basis)
    boundaries, subdomains = basis.mesh.boundaries or {}, basis.mesh.subdomains or {}
    arrays = {
        "mesh/points": mesh.doflocs,
        "mesh/cells": mesh.t,
        "mesh/origin": placement.origin,
        "mesh/axes": placement.axes,
        "quadrature/points": basis.X,
        "quadrature/weights": basis.W,
    }
    if is_joined:
        arrays["mesh/joined_cells"] = basis.mesh.t
    oriented = [getattr(facets, "ori", None) is not None for facets in boundaries.values()]
    for number, facets in enumerate(boundaries.values()):
        arrays[f"mesh/boundaries/{number}"] = facets
        if oriented[number]:
            arrays[f"mesh/orientations/{number}"] = facets.ori
    arrays |= {f"mesh/subdomains/{number}": cells for number, cells in enumerate(subdomains.values())}
    description = {
        "mesh": mesh_class,
        "affine": bool(mesh.affine),
        "sort_t": bool(mesh.sort_t),
        "joined": is_joined,
        "boundaries": list(boundaries),
        "oriented": oriented,
        "subdomains": list(subdomains),
        "element": element,
        "numbering": _numbering(basis),
    }
    return description, {name: np.asarray(array) for name, array in arrays.items()}


def unpack_basis(description: dict[str, Any], store: Store, dofs: int) -> skfem.CellBasis:
    """The basis that `pack_basis` took apart, which must have as many `dofs` as the file has values for."""
    boundaries = {}
    for number, name in enumerate(description["boundaries"]):
        boundaries[name] = store[f"mesh/boundaries/{number}"]
        if description["oriented"][number]:
            boundaries[name] = OrientedFacets(boundaries[name], store[f"mesh/orientations/{number}"])
    subdomains = {name: store[f"mesh/subdomains/{number}"] for number, name in enumerate(description["subdomains"])}
    points = store["mesh/points"]
    mesh = skfem_class(skfem.mesh, description["mesh"], skfem.Mesh)(
        points,
        _cells(store, "mesh/cells", points),
        affine=description["affine"],
        sort_t=description["sort_t"],
    )
    mesh = placed(mesh, Placement(store["mesh/origin"], store["mesh/axes"]))
    if description.get("joined"):
        mesh = with_cells(mesh, _cells(store, "mesh/joined_cells", points))
    skfem_internals.set_groups(mesh, boundaries or None, subdomains or None)
    quadrature = store["quadrature/points"], store["quadrature/weights"]
    element = _fitting_element(description["element"], mesh, dofs, quadrature)
    basis = skfem.CellBasis(mesh, element, quadrature=quadrature)
    if _numbering(basis) != description["numbering"]:
        raise ValueError(f"scikit-fem {skfem.__version__} numbers its degrees of freedom in another order")
    return with_nodes_of_mesh(basis)


def _cells(store: Store, name: str, points: Array) -> Array:
    cells = store[name]
    if len(points) > 3 or cells.min() < 0 or cells.max() >= points.shape[1]:
        raise ValueError(f"{name} does not fit the points")
    return cells


def _fitting_element(
    description: dict[str, Any], mesh: skfem.Mesh, dofs: int, quadrature: tuple[Array, Array]
) -> skfem.Element:
    """The element, once it is known to give `dofs` on `mesh`, and a basis that fits in memory."""
    size, (points, weights) = element_size(description), quadrature
    least = max(size.in_cell, size.at_vertex * int(mesh.nvertices) + size.elsewhere * int(mesh.nelements))
    if least > dofs or dofs != Dofs(mesh, element := build_element(description)).N:
        raise ValueError(f"its element does not fit its {dofs:,} degrees of freedom")
    if points.shape != (mesh.dim(), len(weights)):
        raise ValueError("the quadrature does not fit the mesh")
    gradients = 8.0 * size.in_cell * size.components * mesh.nelements * points.size
    require_memory(gradients, "The basis of this solution", "Load it on a larger machine.")
    return element


def _numbering(basis: skfem.CellBasis) -> int:
    return checksum(basis.dofs.element_dofs.astype(np.int64))


def _mesh_class(mesh: skfem.Mesh) -> str:
    """The name of the scikit-fem class that `mesh` is or derives from."""
    for kind in type(mesh).__mro__:
        if getattr(skfem.mesh, kind.__name__, None) is kind and getattr(kind, "elem", None) is mesh.elem:
            return kind.__name__
    raise InputError(f"The mesh class {type(mesh).__name__} is not one of scikit-fem's, so it cannot be saved.")


def _check_standard(basis: skfem.CellBasis) -> None:
    mesh = basis.mesh
    same_map = basis.mapping is mesh.mapping() or np.allclose(
        basis.mapping.F(basis.X), mesh.mapping().F(basis.X), rtol=0, atol=1e-14 * np.abs(mesh.doflocs).max()
    )
    if not same_map or not np.array_equal(basis.element_dofs, Dofs(mesh, basis.elem).element_dofs):
        raise InputError(
            "A basis with its own `mapping`, `dofs` or `elements` cannot be saved, since a file could not rebuild it. "
            "Store the arrays that you need with NumPy."
        )
