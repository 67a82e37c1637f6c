"""The basis, the frames and the report, which all saved solutions have."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import skfem

from fechaos.io.hdf5.basis import pack_basis, unpack_basis
from fechaos.io.hdf5.store import Store
from fechaos.results.frames.frame import Frame
from fechaos.results.frames.report import MeasuredErrors, Report
from fechaos.support.types import Array

#: Plain values, and arrays by name.
Packed = tuple[dict[str, Any], dict[str, Array]]
#: Gives the array of a name.
Read = Callable[[str], Array]


def prefixed(group: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {f"{group}/{name}": array for name, array in arrays.items()}


def under(group: str, read: Read) -> Read:
    return lambda name: read(f"{group}/{name}")


def pack_common(basis: skfem.CellBasis, times: Array, frames: Sequence[Frame], report: Report) -> Packed:
    space, arrays = pack_basis(basis)
    arrays["times"] = times
    for position, frame in enumerate(frames):
        arrays[f"frames/{position}/mean"] = frame.mean
        arrays |= _row_arrays(f"frames/{position}", frame)
        if frame.missing is not None:
            arrays |= _row_arrays(f"frames/{position}/missing", frame.missing)
    description = {
        "basis": space,
        "factored": [frame.vectors is not None for frame in frames],
        "missing": [_missing_values(frame) for frame in frames],
        "report": _report_values(report),
    }
    return description, arrays


def read_common(store: Store) -> tuple[skfem.CellBasis, Array, Sequence[Frame], Report]:
    """The basis, the saved times, the frames and the report."""
    basis = unpack_basis(store.description["basis"], store, len(store["frames/0/mean"]))
    times = store["times"]
    frames = []
    layouts = zip(times, store.description["factored"], store.description["missing"], strict=True)
    for position, (_, factored, missing) in enumerate(layouts):
        name = f"frames/{position}"
        mean = store[f"{name}/mean"]
        if mean.shape != (basis.N,):
            raise ValueError(f"{name} does not fit the basis")
        frame = _read_rows(store, name, mean, factored)
        if missing is not None:
            frame = replace(frame, missing=_read_rows(store, f"{name}/missing", mean, missing["factored"]))
        frames.append(frame)
    return basis, times, frames, _read_report(store.description["report"])


def _missing_values(frame: Frame) -> dict[str, bool] | None:
    return None if frame.missing is None else {"factored": frame.missing.vectors is not None}


def _row_arrays(name: str, frame: Frame) -> dict[str, Array]:
    arrays = {f"{name}/weights": frame.weights}
    if frame.vectors is not None:
        arrays[f"{name}/vectors"] = frame.vectors
    return arrays


def _read_rows(store: Store, name: str, mean: Array, factored: bool) -> Frame:
    weights = store[f"{name}/weights"]
    vectors = store[f"{name}/vectors"] if factored else None
    if len(weights.T if vectors is None else vectors) != len(mean):
        raise ValueError(f"{name} does not fit the basis")
    if vectors is not None and weights.shape[1] != vectors.shape[1]:
        raise ValueError(f"the weights of {name} do not fit its vectors")
    return Frame(mean, weights, vectors)


def _report_values(report: Report) -> dict[str, Any]:
    return {
        "scheme": report.scheme,
        "time_basis": report.time_basis,
        "terms": report.terms,
        "noise_names": report.noise_names,
        "rank": report.rank,
        "tol": report.tol,
        "errors": {
            "truncation": report.errors.truncation,
            "grid_variance": report.errors.grid_variance,
            "grid_mean": report.errors.grid_mean,
        },
        "notes": report.notes,
        "gaussian": report.gaussian,
        "method": report.method,
    }


def _read_report(values: dict[str, Any]) -> Report:
    return Report(
        scheme=values["scheme"],
        time_basis=values["time_basis"],
        terms=values["terms"],
        noise_names=values["noise_names"],
        rank=values["rank"],
        tol=values["tol"],
        errors=MeasuredErrors(
            truncation=values["errors"]["truncation"],
            grid_variance=values["errors"]["grid_variance"],
            grid_mean=values["errors"]["grid_mean"],
        ),
        notes=values["notes"],
        gaussian=values["gaussian"],
        method=values["method"],
    )
