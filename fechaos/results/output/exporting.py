"""Chooses and names the fields that `export` writes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fechaos.io.atomic import checked_path, remove_abandoned, writing
from fechaos.io.paraview.grid import ExportGrid, Fields
from fechaos.io.paraview.meshio_formats import MESHIO_FORMATS, as_meshio
from fechaos.io.paraview.series import SERIES_FORMATS, SeriesWriter
from fechaos.io.paraview.vtu import VtuFormat
from fechaos.results.frames.arguments import finite_array, probabilities
from fechaos.results.frames.view import View
from fechaos.results.models.source import Source
from fechaos.results.statistics.statistics import Statistics
from fechaos.support.checks import characteristic_set, whole_number
from fechaos.support.errors import InputError
from fechaos.support.limits import listed
from fechaos.support.types import Array


@dataclass
class Extras:
    """What to write beside the mean, the variance and the standard deviation."""

    samples: int
    coefficients: Any
    quantiles: Any
    exceedance: Any
    sobol: bool
    count: int
    seed: int

    def __post_init__(self) -> None:
        for name, least in (("samples", 0), ("count", 1), ("seed", 0)):
            whole_number(name, getattr(self, name), least)
        if not isinstance(self.coefficients, Iterable):
            raise InputError("coefficients must be a list of indices, such as [[(0, 0)]] or solution.indices[:5].")
        self.coefficients = list(dict.fromkeys(map(characteristic_set, listed("coefficients", self.coefficients))))
        self.quantiles = np.unique(probabilities("quantiles", self.quantiles))
        self.exceedance = np.unique(finite_array("exceedance", self.exceedance))

    def fields(self, nodes: Statistics[Array], t: float) -> Iterator[tuple[str, Array]]:
        """The name and values of each field, computed as they are wanted."""
        variance = nodes.variance(t)
        yield from {"mean": nodes.mean(t), "variance": variance, "std": np.sqrt(variance)}.items()
        for index in self.coefficients:
            name = "_".join(f"{term}.{mode}" for term, mode in index) or "mean"
            yield f"coefficient_{name}", nodes.coefficient(index, t)
        if self.sobol:
            yield from _numbered("sobol", nodes.sobol(t))
            yield from _numbered("sobol_total", nodes.sobol(t, total=True))
        if self.samples:
            yield from _numbered("sample", nodes.sample(self.samples, t, self.seed))
        for name, statistic, levels in (
            ("quantile", nodes.quantile, self.quantiles),
            ("exceedance", nodes.exceedance, self.exceedance),
        ):
            if len(levels):
                names = (f"{name}_{level!r}".removesuffix(".0") for level in levels.tolist())
                yield from zip(names, statistic(levels, t, count=self.count, seed=self.seed), strict=True)


def export(source: Source, path: Any, t: float | None, extras: Extras) -> None:
    """Write the time `t`. For None, a series gets all saved times and any other file the last."""
    target = checked_path(path)
    chosen = float(source.times[source.model.position(t)])
    if target.suffix.lower() in SERIES_FORMATS:
        writer = SeriesWriter(target, source.basis)
        try:
            for time in source.times if t is None else [chosen]:
                # Early in a run a level is rightly out of reach everywhere, so only the last time's tails are checked.
                nodes = at_nodes(source, writer.grid, check_tails=time == chosen)
                writer.stage(time, _point_data(nodes, writer.grid, time, extras))
            writer.publish()
        finally:
            writer.discard()
    elif (suffix := target.suffix.lower()) in (".vtu", *MESHIO_FORMATS):
        grid = ExportGrid(source.basis)
        fields = _point_data(at_nodes(source, grid), grid, chosen, extras)
        remove_abandoned(target)
        with writing(target):
            if suffix == ".vtu":
                VtuFormat(grid).write_frame(target, chosen, fields)
            else:
                MESHIO_FORMATS[suffix].write(target, grid, fields)
    else:
        raise InputError(
            f"Cannot export to {target.name!r}: end the name in .pvd or .xdmf for all times, or for one in .vtu, "
            f"{', '.join(MESHIO_FORMATS)}. `to_meshio` gives the fields for other writers. "
            "To keep the whole solution, use `save`."
        )


def to_meshio(source: Source, t: float | None, extras: Extras) -> Any:
    """The `meshio.Mesh` of the time `t`, or of the last."""
    chosen = float(source.times[source.model.position(t)])
    grid = ExportGrid(source.basis)
    return as_meshio(grid, _point_data(at_nodes(source, grid), grid, chosen, extras))


def at_nodes(source: Source, grid: ExportGrid, check_tails: bool = True) -> Statistics[Array]:
    """The solution at the points of `grid`. The variance between nodes is not the interpolated variance."""
    matrix = grid.matrix
    rows, dofs = matrix.shape
    same = rows == dofs == matrix.nnz and (matrix.diagonal() == 1).all()
    return Statistics(source, View.whole(dofs) if same else View(matrix, (rows,)), check_tails)


def _point_data(nodes: Statistics[Array], grid: ExportGrid, t: float, extras: Extras) -> Fields:
    return ((name, grid.point_data(values)) for name, values in extras.fields(nodes, t))


def _numbered(name: str, fields: Array) -> Iterator[tuple[str, Array]]:
    return ((f"{name}_{number}", field) for number, field in enumerate(fields))
