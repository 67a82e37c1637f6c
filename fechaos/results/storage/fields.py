"""The parts that terms with `space` add, in a saved file."""

from typing import Any

import skfem

from fechaos.results.frames.report import Report
from fechaos.results.models.fields import FieldPart, NoiseFields
from fechaos.results.models.model import Model
from fechaos.results.storage.common import Packed, Read, prefixed, under
from fechaos.results.storage.paths import pack_multiplied, pack_paths, unpack_multiplied, unpack_paths
from fechaos.stepping.noise_fields.multiplied import MultipliedPaths
from fechaos.stepping.noise_fields.paths import FieldPaths
from fechaos.support.types import Array


def pack_fields(fields: NoiseFields) -> Packed:
    values: dict[str, Any] = {"owners": fields.owners, "shares": fields.shares, "parts": []}
    arrays: dict[str, Array] = {}
    for number, part in enumerate(fields.parts):
        layout, of_part = pack_paths(part.stepped) if isinstance(part.stepped, FieldPaths) else (None, {})
        of_part |= {f"rows/{position}": rows for position, rows in enumerate(part.rows)}
        arrays |= prefixed(f"parts/{number}", of_part)
        values["parts"].append({"term": part.term, "paths": layout, "by_path": part.by_path})
        if isinstance(part.stepped, MultipliedPaths):
            values["multiplied"], of_paths = pack_multiplied(part.stepped)
            arrays |= prefixed("multiplied", of_paths)
    return values, arrays


def read_fields(values: Any, read: Read, basis: skfem.CellBasis, report: Report, model: Model) -> NoiseFields:
    terms = [*values["owners"], *(part["term"] for part in values["parts"] if part["term"] is not None)]
    if not max(terms, default=-1) < values["shares"] <= len(report.noise_names) + 1:
        raise ValueError(f"it claims {values['shares']} terms, which it does not list")
    # Noise has a value for each quadrature point or local degree of freedom, of each component in each cell and facet.
    most_columns = basis.element_dofs.size * (len(basis.W) + basis.Nbfun) * (1 + basis.mesh.refdom.nfacets)
    parts = []
    for number, part in enumerate(values["parts"]):
        rows = [read(f"parts/{number}/rows/{position}") for position in range(len(model.times))]
        if any(block.shape[1:] != (basis.N,) for block in rows):
            raise ValueError(f"fields/parts/{number} does not fit the basis")
        stepped: FieldPaths | MultipliedPaths | None = None
        if part["paths"] is not None:
            if part["paths"]["columns"] > most_columns:
                raise ValueError(f"the noise of fields/parts/{number} does not fit the basis")
            stepped = unpack_paths(part["paths"], under(f"parts/{number}", read))
        elif "multiplied" in values:
            stepped = unpack_multiplied(values["multiplied"], under("multiplied", read), len(rows), model.frames[-1])
        parts.append(FieldPart(part["term"], rows, stepped, part["by_path"]))
    return NoiseFields(values["owners"], parts, values["shares"])
