"""The paths of a field as plain values and named arrays, for files."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from fechaos.fem.random_fields.vecchia import CovarianceFactor
from fechaos.stepping.fields.paths import FieldPaths
from fechaos.stepping.fields.system import FieldSystem, StepSolver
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
    matrices = {"capacity": [system.solver.capacity], "drifts": system.solver.drifts, "factors": system.factors}
    for name, own in matrices.items():
        arrays |= {f"{name}/{number}/{key}": getattr(matrix, key) for number, matrix in enumerate(own) for key in _CSR}
    if paths.time_root is not None:
        arrays["time_root"] = paths.time_root
    if system.root is not None:
        arrays |= {f"root/{name}": array for name, array in system.root.arrays().items()}
    columns = int(system.factors[0].shape[1])
    return {"columns": columns, "coloured": paths.time_root is not None, "correlated": system.root is not None}, arrays


def unpack_paths(values: Mapping[str, Any], read: Callable[[str], Array]) -> FieldPaths:
    """Undo `pack_paths`. `read(name)` gives an array."""
    order, drift_weights, factor_weights = read("order"), read("drift_weights"), read("factor_weights")

    def matrix(name: str, columns: int = len(order)) -> sp.csr_matrix:
        found = sp.csr_matrix(tuple(read(f"{name}/{key}") for key in _CSR), (len(order), columns))
        found.check_format(full_check=True)
        return found

    system = FieldSystem(
        solver=StepSolver(matrix("capacity/0"), [matrix(f"drifts/{k}") for k in range(drift_weights.shape[1])]),
        factors=[matrix(f"factors/{k}", values["columns"]) for k in range(factor_weights.shape[1])],
        root=CovarianceFactor.from_arrays(lambda name: read(f"root/{name}")) if values["correlated"] else None,
        lengths=read("lengths"),
        drift_weights=drift_weights,
        factor_weights=factor_weights,
    )
    return FieldPaths(system, read("time_root") if values["coloured"] else None, np.array(read("ends")), order)
