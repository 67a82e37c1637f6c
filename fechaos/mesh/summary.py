"""A mesh in words."""

import numpy as np
from skfem import Mesh

from fechaos.mesh.measures import cell_measures, facet_measure
from fechaos.mesh.placement import placement_of
from fechaos.support.types import Array

_PLURALS = {(1, 2): "lines", (2, 3): "triangles", (2, 4): "quadrilaterals", (3, 4): "tetrahedra", (3, 8): "hexahedra"}
_MEASURES = ["points", "length", "area", "volume"]


def describe(mesh: Mesh) -> str:
    """The cells, the size, each group with its measure, and the data fields of `mesh`."""
    dim, measures = mesh.dim(), cell_measures(mesh)
    order = "quadratic " if len(mesh.elem.doflocs) > len(mesh.t) else ""
    lines = [
        f"{dim}D mesh of {mesh.nelements:,} {order}{_PLURALS[dim, len(mesh.t)]} with {mesh.p.shape[1]:,} nodes",
        "Extent: " + ", ".join(f"{axis} {_span(values, 9)}" for axis, values in zip("xyz", mesh.p, strict=False)),
        *_placement(mesh),
        f"{_MEASURES[dim].capitalize()}: {measures.sum():.6g}",
    ]
    boundaries = [
        [
            name,
            f"{len(facets):,} facets",
            f"{_MEASURES[dim - 1]} {facet_measure(mesh, facets):.6g}",
            _side(mesh, facets),
        ]
        for name, facets in (mesh.boundaries or {}).items()
    ]
    subdomains = [
        [name, f"{len(cells):,} cells", f"{_MEASURES[dim]} {measures[cells].sum():.6g}"]
        for name, cells in (mesh.subdomains or {}).items()
    ]
    lines += _table("Boundaries", boundaries) + _table("Subdomains", subdomains)
    for title, attribute in (("Point data", "point_data"), ("Cell data", "cell_data")):
        if fields := getattr(mesh, attribute, None):
            lines += _table(title, [[name, *_field(values)] for name, values in fields.items()])
    return "\n".join(lines)


def _placement(mesh: Mesh) -> list[str]:
    placement = placement_of(mesh)
    if not placement.origin.any() and np.array_equal(placement.axes, np.eye(3, mesh.dim())):
        return []
    origin, *axes = ("({:.6g}, {:.6g}, {:.6g})".format(*(v + 0.0)) for v in (placement.origin, *placement.axes.T))
    return [f"In the file: {origin}" + "".join(f" + {name} {axis}" for name, axis in zip("xy", axes, strict=False))]


def _side(mesh: Mesh, facets: Array) -> str:
    inner = mesh.f2t[1, facets] >= 0
    return "" if not inner.any() else "inner" if inner.all() else "partly inner"


def _span(values: Array, digits: int = 6) -> str:
    return f"{values.min():.{digits}g} to {values.max():.{digits}g}"


def _field(values: Array) -> list[str]:
    kind = "scalar" if values.ndim == 1 else " x ".join(map(str, values.shape[:-1])) + " components"
    known = values[~np.isnan(values)]
    return [kind, _span(known) if known.size else "", "with gaps (NaN)" if known.size < values.size else ""]


def _table(title: str, rows: list[list[str]]) -> list[str]:
    if not rows:
        return [f"{title}: none"]
    rows = [[text if text.isprintable() else repr(text) for text in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [f"{title}:"] + ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
