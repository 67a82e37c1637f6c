"""Matplotlib figures: curves in 1D, a colour map in 2D, and the coloured surface in 3D."""

import sys
from typing import Any

import numpy as np
from scipy.spatial import Delaunay
from skfem import Mesh

from fechaos.io.paraview.grid import ExportGrid
from fechaos.mesh.periodic_mesh import opened
from fechaos.mesh.placement import placement_of
from fechaos.results.frames.arguments import finite_array
from fechaos.results.models.source import Source
from fechaos.results.output.exporting import at_nodes
from fechaos.support.checks import one_of, whole_number
from fechaos.support.errors import FechaosError, InputError
from fechaos.support.notebook import in_notebook
from fechaos.support.types import Array

STATISTICS = ("mean", "variance", "std")
_PANEL_WIDTH = 5.5  # inches: a square plot and its colour bar
_PANEL_HEIGHT = 4.2
_ON_FACET = 1e-9  # in the reference cell: far above rounding, and far below the distance between nodes


def plot(source: Source, field: Any, t: float | None, component: int, ax: Any) -> Any:
    """The figure of `solution.plot`."""
    grid = ExportGrid(source.basis)
    dim = source.basis.mesh.dim()
    fields = _chosen_fields(source, grid, field, t, component)
    panels = 1 if dim == 1 or ax is not None else len(fields)
    axes = [ax] if ax is not None else _new_axes(panels, dim)
    if getattr(axes[0], "name", None) is None or (axes[0].name == "3d") != (dim == 3):
        raise InputError('ax must be a Matplotlib Axes, with projection="3d" exactly when the mesh is 3D.')
    placement = placement_of(source.basis.mesh)
    points = (grid.points - placement.origin) @ placement.axes
    suffix = f" at t = {source.times[source.model.position(t)]:g}" if len(source.times) > 1 else ", stationary"
    for target, (name, values) in zip(axes, fields.items(), strict=False):
        if dim == 1:
            _draw_curve(target, points[:, 0], grid.cells, values, fields["std"] if field is None else None)
        elif dim == 2:
            image = target.tripcolor(*points.T, _triangles(source.basis.mesh, grid), values, shading="gouraud")
            target.set(aspect="equal", xlabel="x", ylabel="y")
            target.figure.colorbar(image, ax=target)
        else:
            _draw_surface(target, points, _triangles(source.basis.mesh, grid), values)
        target.set_title(name and name + suffix)
    return axes[0].figure


def _chosen_fields(source: Source, grid: ExportGrid, field: Any, t: float | None, component: int) -> dict[str, Array]:
    if whole_number("component", component, 0) >= grid.components:
        raise InputError(f"component must be below {grid.components}, the number of components; got {component}.")
    if field is None or isinstance(field, str):
        names = ["mean", "std"] if field is None else [one_of("field", field, STATISTICS)]
        fields = {name: getattr(at_nodes(source, grid), name)(t) for name in names}
    else:
        values = finite_array("field", field)
        if values.shape != (source.basis.N,):
            raise InputError(
                f"field must be one of {', '.join(map(repr, STATISTICS))} or an array of shape ({source.basis.N},); "
                f"got shape {values.shape}. Give a time as t=..."
            )
        fields = {"": grid.matrix @ values}
    return {name: values.reshape(grid.components, -1)[component] for name, values in fields.items()}


def _new_axes(panels: int, dim: int) -> list[Any]:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise FechaosError("`plot` needs Matplotlib. Install it with: pip install matplotlib") from None
    # A program that uses pyplot expects `plt.show()` to show the figure. Others get one that needs no display.
    make = getattr(sys.modules.get("matplotlib.pyplot"), "figure", Figure)
    if in_notebook():
        from fechaos.results.output.notebook_figure import notebook_figure

        make = notebook_figure
    figure = make(figsize=(_PANEL_WIDTH * panels, _PANEL_HEIGHT), layout="constrained")
    return [figure.add_subplot(1, panels, n + 1, projection="3d" if dim == 3 else None) for n in range(panels)]


def _draw_curve(ax: Any, x: Array, cells: Array, values: Array, std: Array | None) -> None:
    cells = np.take_along_axis(cells, np.argsort(x[cells], axis=1), axis=1)
    cells = cells[np.argsort(x[cells[:, 0]])]
    gaps = np.flatnonzero(x[cells[1:, 0]] > x[cells[:-1, -1]]) + 1
    path = np.insert(cells.ravel(), gaps * cells.shape[1], -1)
    x, y = np.append(x, np.nan)[path], values[path]
    (line,) = ax.plot(x, y, label="mean" if std is not None else None)
    if std is not None:
        ax.fill_between(x, y - 2 * std[path], y + 2 * std[path], color=line.get_color(), alpha=0.25, label="± 2 std")
        ax.legend()
    ax.set(xlabel="x")


def _triangles(mesh: Mesh, grid: ExportGrid) -> Array:
    """Triangles between the grid's points that cover a 2D mesh, or the surface of a 3D one."""
    cell = grid.cell_type
    places = cell.element.doflocs[cell.node_order()]
    if mesh.dim() == 2:
        return grid.cells[:, Delaunay(places).simplices].reshape(-1, 3)
    cells = grid.cells.copy()
    cells[grid.inverted] = cells[grid.inverted][:, np.argsort(cell.node_order())[cell.node_order(mirrored=True)]]
    facets = opened(mesh).t2f
    shown = np.bincount(facets.ravel())[facets] == 1
    triangles = []
    for corners, outer in zip(mesh.refdom.facets, shown, strict=True):
        origin, *others = mesh.elem.doflocs[corners]
        local = (places - origin) @ np.linalg.svd(others - origin)[2].T  # the last axis is the facet's normal
        on_facet = np.flatnonzero(np.abs(local[:, 2]) < _ON_FACET)
        triangles.append(cells[outer][:, on_facet[Delaunay(local[on_facet, :2]).simplices]].reshape(-1, 3))
    return np.vstack(triangles)


def _draw_surface(ax: Any, points: Array, triangles: Array, values: Array) -> None:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    surface = Poly3DCollection(points[triangles], array=values[triangles].mean(axis=1), antialiased=False)
    ax.add_collection3d(surface)
    x, y, z = zip(points.min(axis=0), points.max(axis=0), strict=True)
    ax.set(xlim=x, ylim=y, zlim=z, xlabel="x", ylabel="y", zlabel="z")
    ax.set_box_aspect(np.ptp(points, axis=0), zoom=0.85)
    ax.locator_params(nbins=4)
    ax.figure.colorbar(surface, ax=ax, shrink=0.7)
