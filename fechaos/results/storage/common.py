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

# The key of each value in a file, and the attribute that holds it. So renaming an attribute changes no file.
_ERRORS = {"truncation": "truncation", "grid_variance": "grid_variance", "grid_mean": "grid_mean"}
_REPORT = {"scheme": "scheme", "time_basis": "time_basis", "terms": "terms", "noise_names": "noise_names"}
_REPORT |= {"rank": "rank", "tol": "tol", "notes": "notes", "gaussian": "gaussian", "method": "method"}


def by_key(holder: object, keys: Mapping[str, str]) -> dict[str, Any]:
    return {key: getattr(holder, attribute) for key, attribute in keys.items()}


def by_attribute(read: Callable[[str], Any], keys: Mapping[str, str]) -> dict[str, Any]:
    return {attribute: read(key) for key, attribute in keys.items()}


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
        "report": by_key(report, _REPORT) | {"errors": by_key(report.errors, _ERRORS)},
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
    report = store.description["report"]
    errors = MeasuredErrors(**by_attribute(report["errors"].__getitem__, _ERRORS))
    return basis, times, frames, Report(errors=errors, **by_attribute(report.__getitem__, _REPORT))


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
