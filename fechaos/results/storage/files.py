"""Writes a solution to its file, and reads it back. Each kind keeps its values and its arrays under its name."""

import os

from fechaos.io.hdf5.store import open_store, write_store
from fechaos.results.models.expansion import ExpansionModel
from fechaos.results.models.model import Model
from fechaos.results.models.settled import SettledModel
from fechaos.results.models.source import Source
from fechaos.results.models.windows import MarchModel
from fechaos.results.storage.common import Packed, pack_common, prefixed, read_common, under
from fechaos.results.storage.expansion import pack_expansion, read_expansion
from fechaos.results.storage.fields import pack_fields, read_fields
from fechaos.results.storage.migrations import migrated
from fechaos.results.storage.settled import pack_settled, read_settled
from fechaos.results.storage.windows import pack_march, read_march
from fechaos.support.errors import MeshError

_READERS = {"expansion": read_expansion, "march": read_march, "stationary": read_settled}


def write_source(path: str | os.PathLike[str], source: Source) -> None:
    kind, (values, arrays) = _pack_model(source)
    if source.fields is not None:
        of_fields, field_arrays = pack_fields(source.fields)
        values, arrays = (
            of_fields | {"inner": {"kind": kind, "values": values}},
            field_arrays | prefixed("inner", arrays),
        )
        kind = "fields"
    description, common = pack_common(source.basis, source.times, source.model.frames, source.report)
    write_store(path, description | {"kind": kind, kind: values}, common | prefixed(kind, arrays))


def _pack_model(source: Source) -> tuple[str, Packed]:
    match model := source.model:
        case ExpansionModel():
            return "expansion", pack_expansion(model, model.start_term(source.report))
        case MarchModel():
            return "march", pack_march(model)
        case SettledModel():
            return "stationary", pack_settled(model)
    return "moments", ({}, {})


def read_source(path: str | os.PathLike[str]) -> Source:
    with open_store(path) as stored:
        kind = stored.description["kind"]
        if kind not in (*_READERS, "moments", "fields"):
            raise MeshError(f"Cannot load {path}: it holds a newer kind of solution, {kind!r}. Upgrade fechaos.")
        store = migrated(stored)
        basis, times, frames, report = read_common(store)
        values, read, noises = store.description[kind], under(kind, store.__getitem__), len(report.noise_names)
        of_model = values, read
        if has_fields := kind == "fields":
            kind, noises = values["inner"]["kind"], len(values["owners"])
            of_model = values["inner"]["values"], under("inner", read)
        model = Model(times, frames) if kind == "moments" else _READERS[kind](*of_model, times, frames, noises)
        return Source(basis, report, model, read_fields(values, read, basis, report, model) if has_fields else None)
