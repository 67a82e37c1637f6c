"""The paths of a field, and those under noise that multiplies u, as plain values and named arrays, for files."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from fechaos.fem.random_fields.vecchia import CovarianceFactor
from fechaos.results.frames.frame import Frame
from fechaos.stepping.noise_fields.multiplied import MultipliedPaths
from fechaos.stepping.noise_fields.paths import FieldPaths
from fechaos.stepping.noise_fields.sites import SiteNoise, Sites
from fechaos.stepping.noise_fields.system import FieldSystem, Root, StepSolver
from fechaos.support.types import Array

_CSR = ("data", "indices", "indptr")


def pack_paths(paths: FieldPaths) -> tuple[dict[str, Any], dict[str, Array]]:
    system = paths.system
    arrays = {
        "lengths": system.lengths,
        "drift_weights": system.drift_weights,
        "factor_weights": system.factor_weights,
        "ends": paths.ends,
        "order": paths.order,
    }
    arrays |= _solver_arrays(system.solver) | _matrix_arrays("factors", system.factors) | _root_arrays(system.root)
    if paths.time_root is not None:
        arrays["time_root"] = paths.time_root
    columns = int(system.factors[0].shape[1])
    return {"columns": columns, "coloured": paths.time_root is not None, "correlated": system.root is not None}, arrays


def unpack_paths(values: Mapping[str, Any], read: Callable[[str], Array]) -> FieldPaths:
    """Undo `pack_paths`. `read(name)` gives an array."""
    order, drift_weights, factor_weights = read("order"), read("drift_weights"), read("factor_weights")
    system = FieldSystem(
        solver=_read_solver(read, len(order), drift_weights.shape[1]),
        factors=_read_matrices(read, "factors", factor_weights.shape[1], (len(order), values["columns"])),
        root=_read_root(read) if values["correlated"] else None,
        lengths=read("lengths"),
        drift_weights=drift_weights,
        factor_weights=factor_weights,
    )
    return FieldPaths(system, read("time_root") if values["coloured"] else None, np.array(read("ends")), order)


def pack_multiplied(paths: MultipliedPaths) -> tuple[dict[str, Any], dict[str, Array]]:
    arrays = {
        "lengths": paths.lengths,
        "drift_weights": paths.drift_weights,
        "means": paths.means,
        "ends": paths.ends,
        "start_rows": paths.start_rows,
    }
    arrays |= _solver_arrays(paths.solver)
    arrays |= _matrix_arrays("spread", [paths.spread]) | _matrix_arrays("gather", [paths.gather])
    noises = []
    for number, noise in enumerate(paths.noises):
        values, own = _pack_noise(noise)
        noises.append(values)
        arrays |= {f"noises/{number}/{name}": array for name, array in own.items()}
    values = {"unknowns": paths.solver.size, "direct": paths.direct, "in_subspace": paths.in_subspace}
    return values | {"bias": paths.bias, "unsettled": paths.unsettled, "noises": noises}, arrays


def unpack_multiplied(
    values: Mapping[str, Any], read: Callable[[str], Array], times: int, frame: Frame
) -> MultipliedPaths:
    """Undo `pack_multiplied`, for paths through so many saved `times`, of which the last has this `frame`."""
    size, drift_weights, means, ends = values["unknowns"], read("drift_weights"), read("means"), read("ends")
    variables = size + len(values["direct"])
    rank = frame.weights.shape[1] if values["in_subspace"] else len(frame.mean)
    if len(ends) != times or not ends[-1] == len(drift_weights) == len(means) - 1:
        raise ValueError("the steps of the paths do not fit the saved times")

    def noise(number: int) -> SiteNoise:
        own = values["noises"][number]
        return _unpack_noise(own, lambda name: read(f"noises/{number}/{name}"), size, variables, means.shape[1])

    return MultipliedPaths(
        solver=_read_solver(read, size, drift_weights.shape[1]),
        lengths=read("lengths"),
        drift_weights=drift_weights,
        noises=[noise(number) for number in range(len(values["noises"]))],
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


def _pack_noise(noise: SiteNoise) -> tuple[dict[str, Any], dict[str, Array]]:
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


def _unpack_noise(
    values: Mapping[str, Any], read: Callable[[str], Array], size: int, variables: int, dofs: int
) -> SiteNoise:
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


def _read_matrices(read: Callable[[str], Array], name: str, count: int, shape: tuple[int, int]) -> list[sp.csr_matrix]:
    matrices = [sp.csr_matrix(tuple(read(f"{name}/{number}/{key}") for key in _CSR), shape) for number in range(count)]
    for matrix in matrices:
        matrix.check_format(full_check=True)
    return matrices


def _solver_arrays(solver: StepSolver) -> dict[str, Array]:
    return _matrix_arrays("capacity", [solver.capacity]) | _matrix_arrays("drifts", solver.drifts)


def _read_solver(read: Callable[[str], Array], size: int, parts: int) -> StepSolver:
    (capacity,) = _read_matrices(read, "capacity", 1, (size, size))
    return StepSolver(capacity, _read_matrices(read, "drifts", parts, (size, size)))


def _root_arrays(root: Root | None) -> dict[str, Array]:
    return {} if root is None else {f"root/{name}": array for name, array in root.arrays().items()}


def _read_root(read: Callable[[str], Array]) -> Root:
    return CovarianceFactor.from_arrays(lambda name: read(f"root/{name}"))
