"""Saves the parts that all solutions share, and reads them back."""

import os
from collections.abc import Sequence
from typing import Any

import skfem

from fechaos.io.hdf5.basis import pack_basis, unpack_basis
from fechaos.io.hdf5.store import Store, write_store
from fechaos.results.frame import Frame
from fechaos.results.report import Report
from fechaos.results.source import Source
from fechaos.support.types import Array

Parts = tuple[skfem.CellBasis, Array, Sequence[Frame], Report]
Packed = tuple[dict[str, Any], dict[str, Array]]


def write_solution(path: str | os.PathLike[str], source: Source, kind: str, own: Packed) -> None:
    """Write what all sources have, and the plain values and arrays that this `kind` has of its `own`."""
    own_values, own_arrays = own
    space, arrays = pack_basis(source.basis)
    arrays["times"] = source.times
    for position, frame in enumerate(source.frames):
        arrays |= {f"frames/{position}/mean": frame.mean, f"frames/{position}/weights": frame.weights}
        if frame.vectors is not None:
            arrays[f"frames/{position}/vectors"] = frame.vectors
    description = {
        "kind": kind,
        "basis": space,
        "factored": [frame.vectors is not None for frame in source.frames],
        "report": _report_values(source.report),
        kind: own_values,
    }
    write_store(path, description, arrays | {f"{kind}/{name}": array for name, array in own_arrays.items()})


def read_parts(store: Store) -> Parts:
    """The basis, the saved times, the frames and the report."""
    basis = unpack_basis(store.description["basis"], store)
    times = store["times"]
    frames = []
    for position, (_, factored) in enumerate(zip(times, store.description["factored"], strict=True)):
        mean = store[f"frames/{position}/mean"]
        weights = store[f"frames/{position}/weights"]
        vectors = store[f"frames/{position}/vectors"] if factored else None
        columns = weights.T if vectors is None else vectors
        if mean.shape != (basis.N,) or len(columns) != basis.N:
            raise ValueError(f"frame {position} does not fit the basis")
        frames.append(Frame(mean, weights, vectors))
    return basis, times, frames, _read_report(store.description["report"])


def _report_values(report: Report) -> dict[str, Any]:
    return {
        "scheme": report.scheme,
        "time_basis": report.time_basis,
        "terms": report.terms,
        "noise_names": report.noise_names,
        "rank": report.rank,
        "tol": report.tol,
        "errors": report.errors,
        "notes": report.notes,
    }


def _read_report(values: dict[str, Any]) -> Report:
    return Report(
        scheme=values["scheme"],
        time_basis=values["time_basis"],
        terms=values["terms"],
        noise_names=values["noise_names"],
        rank=values["rank"],
        tol=values["tol"],
        errors=values["errors"],
        notes=values["notes"],
    )
