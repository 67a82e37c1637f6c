"""The subdomains and boundaries that users name, with an error for those that the mesh lacks."""

from typing import Any

import skfem

from fechaos.mesh.periodic_mesh import is_periodic
from fechaos.support.errors import InputError
from fechaos.support.types import Array


def group(mesh: skfem.Mesh, kind: str, name: Any, owner: str) -> Array:
    """The cells of a named "subdomain" or the facets of a named "boundary"."""
    groups = (mesh.subdomains if kind == "subdomain" else mesh.boundaries) or {}
    for key in (name, str(name)):
        if key in groups:
            if len(groups[key]) == 0:
                raise InputError(f"{owner} names the {kind} {name!r}, which is empty. Check how it was defined.")
            return groups[key]
    if kind == "subdomain" and str(name) in (mesh.boundaries or {}):
        raise InputError(
            f"{owner} names the unknown subdomain {name!r}, which is a boundary. Data there go into the problem's "
            f"dirichlet, neumann or robin, and noise into Term(noise, neumann={{{name!r}: ...}}), dirichlet or ambient."
        )
    method = "with_subdomains" if kind == "subdomain" else "with_boundaries"
    known = (
        f"The mesh has: {', '.join(map(repr, groups))}."
        if groups
        else f"The mesh has none: name them in the mesh file, or with mesh.{method}(...)."
    )
    if kind == "boundary" and is_periodic(mesh):
        known += " The joined sides of a periodic mesh are no boundaries."
    raise InputError(f"{owner} names the unknown {kind} {name!r}. {known}")


def require_boundary(mesh: skfem.Mesh, owner: str) -> None:
    """Refuse a condition on the whole boundary of a mesh that has none."""
    if is_periodic(mesh) and len(mesh.boundary_facets()) == 0:
        raise InputError(f"{owner} is given, but the mesh is periodic all round and has no boundary. Leave it out.")
