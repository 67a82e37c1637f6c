"""Reads a `FieldSolution`. Its file has the frames of the inner solution, and the parts beside them."""

from collections.abc import Callable
from functools import partial

from fechaos.io.hdf5.store import Store
from fechaos.results.base import BaseSolution, source_of
from fechaos.results.fields import FieldMoments, FieldPart, MarchedFields, SolvedFields, with_fields
from fechaos.results.marched import read_march
from fechaos.results.moments import read_moments
from fechaos.results.sampling.path_samples import PathSamples
from fechaos.results.solution import read_solution
from fechaos.results.storage.paths import unpack_multiplied, unpack_paths
from fechaos.support.types import Array

_INNER_READERS: dict[str, Callable[[Store], BaseSolution]] = {
    "expansion": read_solution,
    "march": read_march,
    "moments": read_moments,
}


def read_fields(store: Store) -> SolvedFields | MarchedFields | FieldMoments:
    """The solution in a file of the kind "fields"."""
    values = store.description["fields"]
    kind = values["inner"]["kind"]
    aliases = {f"{kind}/{name}": f"fields/inner/{name}" for name in values["inner"]["names"]}
    inner = _INNER_READERS[kind](store.as_next_version(store.description | {kind: values["inner"]["values"]}, aliases))

    def read(number: int, name: str) -> Array:
        return store[f"fields/parts/{number}/{name}"]

    terms = [*values["owners"], *(part["term"] for part in values["parts"] if part["term"] is not None)]
    if not max(terms, default=-1) < values["shares"] <= len(source_of(inner).report.noise_names) + 1:
        raise ValueError(f"it claims {values['shares']} terms, which it does not list")
    # Noise has a value for each quadrature point or local degree of freedom, of each component in each cell.
    most_columns = inner.basis.element_dofs.size * (len(inner.basis.W) + inner.basis.Nbfun)
    parts = []
    for number, part in enumerate(values["parts"]):
        rows = [read(number, f"rows/{position}") for position in range(len(inner.times))]
        if any(own.shape[1:] != (inner.basis.N,) for own in rows):
            raise ValueError(f"fields/parts/{number} does not fit the basis")
        if part["paths"] is not None and part["paths"]["columns"] > most_columns:
            raise ValueError(f"the noise of fields/parts/{number} does not fit the basis")
        paths = None if part["paths"] is None else unpack_paths(part["paths"], partial(read, number))
        parts.append(FieldPart(part["term"], rows, paths, part.get("by_path", False)))
    samples = None
    if "multiplied" in values:
        layout = len(inner.times), source_of(inner).frames[-1]
        multiplied = unpack_multiplied(values["multiplied"], lambda name: store[f"fields/multiplied/{name}"], *layout)
        samples = PathSamples(multiplied)
    return with_fields(inner, values["owners"], parts, values["shares"], source_of(inner).report, samples)
