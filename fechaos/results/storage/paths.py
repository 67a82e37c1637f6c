"""The paths of a field, and those under noise that multiplies u, as plain values and named arrays, for files."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from fechaos.fem.random_fields.vecchia import CovarianceFactor
from fechaos.linalg.sparse import SparseSpace
from fechaos.results.frames.frame import Frame
from fechaos.results.storage.common import Packed, Read, prefixed, under
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.noise_fields.multiplied import MultipliedPaths
from fechaos.stepping.noise_fields.paths import FieldPaths
from fechaos.stepping.noise_fields.sites import SiteNoise, Sites
from fechaos.stepping.noise_fields.system import FieldSystem, Root, crank_nicolson, operators_of
from fechaos.stepping.schedule import Weighted
from fechaos.stepping.system import System
from fechaos.support.types import Array

_CSR = ("data", "indices", "indptr")


def pack_paths(paths: FieldPaths) -> Packed:
    field = paths.field
    arrays = {"factor_weights": field.factor_weights, "ends": paths.ends, "order": paths.order}
    arrays |= _system_arrays(field.system) | _matrix_arrays("factors", field.factors) | _root_arrays(field.root)
    if paths.time_root is not None:
        arrays["time_root"] = paths.time_root
    if field.coupled is not None:
        arrays["coupled"] = field.coupled
    values = {"columns": int(field.factors[0].shape[1]), "coloured": paths.time_root is not None}
    return values | {"correlated": field.root is not None, "coupled": field.coupled is not None}, arrays


def unpack_paths(values: Mapping[str, Any], read: Read) -> FieldPaths:
    order, factor_weights = read("order"), read("factor_weights")
    field = FieldSystem(
        system=_read_system(read, len(order)),
        factors=_read_matrices(read, "factors", factor_weights.shape[1], (len(order), values["columns"])),
        factor_weights=factor_weights,
        root=_read_root(read) if values["correlated"] else None,
        coupled=read("coupled") if values["coupled"] else None,
    )
    return FieldPaths(field, read("time_root") if values["coloured"] else None, np.array(read("ends")), order)


def pack_multiplied(paths: MultipliedPaths) -> Packed:
    arrays = {"means": paths.means, "ends": paths.ends, "start_rows": paths.start_rows} | _system_arrays(paths.system)
    arrays |= _matrix_arrays("spread", [paths.spread]) | _matrix_arrays("gather", [paths.gather])
    noises = []
    for number, noise in enumerate(paths.noises):
        values, of_noise = _pack_noise(noise)
        noises.append(values)
        arrays |= prefixed(f"noises/{number}", of_noise)
    values = {"unknowns": paths.system.size, "direct": paths.direct, "in_subspace": paths.in_subspace}
    return values | {"bias": paths.bias, "unsettled": paths.unsettled, "noises": noises}, arrays


def unpack_multiplied(values: Mapping[str, Any], read: Read, times: int, frame: Frame) -> MultipliedPaths:
    """Undo `pack_multiplied`, for paths through so many saved `times`, of which the last has this `frame`."""
    size, drift_weights, means, ends = values["unknowns"], read("drift_weights"), read("means"), read("ends")
    variables = size + len(values["direct"])
    rank = frame.weights.shape[1] if values["in_subspace"] else len(frame.mean)
    if len(ends) != times or not ends[-1] == len(drift_weights) == len(means) - 1:
        raise ValueError("the steps of the paths do not fit the saved times")
    noises = [
        _unpack_noise(noise, under(f"noises/{number}", read), size, variables, means.shape[1])
        for number, noise in enumerate(values["noises"])
    ]
    return MultipliedPaths(
        system=_read_system(read, size),
        noises=noises,
        means=means,
        ends=ends,
        direct=values["direct"],
        spread=_read_matrices(read, "spread", 1, (rank, variables))[0],
        gather=_read_matrices(read, "gather", 1, (variables, rank))[0],
        start_rows=read("start_rows"),
        in_subspace=values["in_subspace"],
        bias=values["bias"],
        unsettled=values["unsettled"],
    )


def _pack_noise(noise: SiteNoise) -> Packed:
    sites = noise.sites
    arrays = {"value_weights": noise.value_weights, "offsets": noise.offsets, "offset_weights": noise.offset_weights}
    arrays |= _matrix_arrays("values", noise.values) | _matrix_arrays("mean_values", noise.mean_values)
    arrays |= _matrix_arrays("tests", [sites.tests]) | _root_arrays(sites.root)
    if sites.interpolation is not None:
        arrays |= _matrix_arrays("interpolation", [sites.interpolation])
    if noise.time_root is not None:
        arrays["time_root"] = noise.time_root
    values = {
        "points": sites.points,
        "nodes": None if sites.interpolation is None else sites.interpolation.shape[1],
        "takes_signs": sites.takes_signs,
        "of_mean": bool(noise.mean_values),
        "coloured": noise.time_root is not None,
    }
    return values, arrays


def _unpack_noise(values: Mapping[str, Any], read: Read, size: int, variables: int, dofs: int) -> SiteNoise:
    offsets, value_weights, points = read("offsets"), read("value_weights"), values["points"]
    count, parts = offsets.shape[1], value_weights.shape[1]
    if points < 1 or count % points:
        raise ValueError("the sites of a noise do not fit its points")
    sites = Sites(_read_matrices(read, "tests", 1, (size, count))[0], points, takes_signs=values["takes_signs"])
    if values["nodes"] is not None:
        if values["nodes"] != len(read("root/head")) + len(read("root/neighbours")):
            raise ValueError("the nodes of a noise do not fit its covariance")
        interpolation = _read_matrices(read, "interpolation", 1, (points, values["nodes"]))[0]
        sites = Sites(sites.tests, points, _read_root(read), interpolation)
    return SiteNoise(
        sites=sites,
        values=_read_matrices(read, "values", parts, (count, variables)),
        mean_values=_read_matrices(read, "mean_values", parts if values["of_mean"] else 0, (count, dofs)),
        value_weights=value_weights,
        offsets=offsets,
        offset_weights=read("offset_weights"),
        time_root=read("time_root") if values["coloured"] else None,
    )


def _matrix_arrays(name: str, matrices: Sequence[sp.csr_matrix]) -> dict[str, Array]:
    return {f"{name}/{number}/{key}": getattr(matrix, key) for number, matrix in enumerate(matrices) for key in _CSR}


def _read_matrices(read: Read, name: str, count: int, shape: tuple[int, int]) -> list[sp.csr_matrix]:
    matrices = [sp.csr_matrix(tuple(read(f"{name}/{number}/{key}") for key in _CSR), shape) for number in range(count)]
    for matrix in matrices:
        matrix.check_format(full_check=True)
    return matrices


def _system_arrays(system: System) -> dict[str, Array]:
    assert isinstance(system.space, SparseSpace)
    drift = system.drift
    parts, weights = (drift.parts, drift.weights) if isinstance(drift, Weighted) else (drift[0], None)
    arrays = {"lengths": system.steps.length}
    arrays["drift_weights"] = np.ones((len(system.steps), 1)) if weights is None else weights
    arrays |= _matrix_arrays("capacity", [system.space.capacity.matrix()])
    return arrays | _matrix_arrays("drifts", [parts.matrix(number) for number in range(parts.count)])


def _read_system(read: Read, size: int) -> System:
    weights, (capacity,) = read("drift_weights"), _read_matrices(read, "capacity", 1, (size, size))
    operators = operators_of(capacity, _read_matrices(read, "drifts", weights.shape[1], (size, size)), weights)
    return crank_nicolson(operators, TimeGrid.of_lengths(read("lengths")))


def _root_arrays(root: Root | None) -> dict[str, Array]:
    return {} if root is None else prefixed("root", root.arrays())


def _read_root(read: Read) -> Root:
    return CovarianceFactor.from_arrays(under("root", read))
