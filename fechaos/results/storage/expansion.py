"""The indices and variables of an expansion in a saved file."""

from typing import Any

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.chaos.variables import START, VariableTable
from fechaos.io.hdf5.store import Store
from fechaos.noise.adapted import Modes
from fechaos.results.sampling.time_modes import Variables
from fechaos.results.storage.common import Packed
from fechaos.results.storage.noises import pack_noises, read_noises
from fechaos.support.types import Array


def pack_expansion(indices: IndexSet, variables: Variables, times: Array) -> Packed:
    """The plain values and arrays of the group "expansion"."""
    variables = variables.portable(times)
    values: dict[str, Any] = {"kept": variables.kept, "t_end": variables.t_end, "noises": None}
    values["chosen"] = variables.damped is not None
    arrays: dict[str, Array] = {
        "indices": indices.table,
        "variables": np.column_stack([indices.variables.sources, indices.variables.modes]),
    }
    # One object for each expansion, so that the file holds it once.
    transposed = {id(modes): (modes.weights.T, modes.integrals.T) for modes in variables.modes}
    for position, modes in enumerate(variables.modes):
        arrays[f"grids/{position}"] = variables.grids[position]
        if variables.damped is not None:
            arrays[f"damped/{position}"] = variables.damped[position]
        arrays[f"weights/{position}"], arrays[f"integrals/{position}"] = transposed[id(modes)]
    if variables.noises is not None:
        values["noises"], factors = pack_noises(variables.noises)
        arrays |= factors
        arrays["shared_grid"] = variables.path_grid(times)
    return values, arrays


def read_expansion(store: Store, saved_times: int) -> tuple[IndexSet, Variables]:
    """Undo `pack_expansion`."""
    values = store.description["expansion"]
    listed_as = VariableTable.of(store["expansion/variables"])
    sources = np.where(listed_as.sources < values["kept"], listed_as.sources, START)
    indices = IndexSet(store["expansion/indices"], VariableTable(sources, listed_as.modes))
    # The noises of a solution with fields are listed by their owners, and those of any other by their names.
    listed = store.description.get("fields", {}).get("owners", store.description["report"]["noise_names"])
    if not 0 <= values["kept"] <= len(listed):
        raise ValueError(f"it claims {values['kept']} noises, which it does not list")
    if indices.table.max(initial=-1) >= len(indices.variables):
        raise ValueError("an index refers to a variable that does not exist")
    grids = [store[f"expansion/grids/{position}"] for position in range(saved_times)]
    distinct: dict[int, Modes] = {}
    modes = []
    for position, grid in enumerate(grids):
        weights = store[f"expansion/weights/{position}"]
        integrals = store[f"expansion/integrals/{position}"]
        if not weights.shape == integrals.shape == (len(indices.variables), len(grid) - 1):
            raise ValueError(f"the variables of saved time {position} do not fit its grid")
        modes.append(distinct.setdefault(id(weights), Modes(integrals=integrals.T, weights=weights.T)))
    damped = [store[f"expansion/damped/{position}"] for position in range(saved_times)] if values["chosen"] else None
    if values["noises"] is None:
        return indices, Variables(grids, modes, None, values["kept"], values["t_end"], damped)
    shared = store["expansion/shared_grid"]
    noises = read_noises(values["noises"], store, shared)
    return indices, Variables(grids, modes, noises, values["kept"], values["t_end"], damped, shared)
