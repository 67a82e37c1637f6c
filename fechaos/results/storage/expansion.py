"""The indices and variables of an expansion in a saved file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.chaos.variables import START, VariableTable
from fechaos.noise.adapted import Modes
from fechaos.results.frames.frame import Frame
from fechaos.results.models.expansion import ExpansionModel
from fechaos.results.sampling.time_modes import TimeModes
from fechaos.results.storage.common import Packed, Read
from fechaos.results.storage.noises import pack_noises, read_noises
from fechaos.support.types import Array


def pack_indices(indices: IndexSet, start_term: int) -> dict[str, Array]:
    """The variables of a random start are listed under the `start_term`."""
    variables = indices.variables
    pairs = np.column_stack([np.minimum(variables.sources, start_term), variables.modes])
    return {"indices": indices.table, "variables": pairs}


def read_indices(read: Read, terms: int) -> IndexSet:
    listed = VariableTable.of(read("variables"))
    if read("indices").max(initial=-1) >= len(listed):
        raise ValueError("an index refers to a variable that does not exist")
    return IndexSet(
        read("indices"), VariableTable(np.where(listed.sources < terms, listed.sources, START), listed.modes)
    )


def pack_expansion(model: ExpansionModel, start_term: int) -> Packed:
    time_modes = model.time_modes.portable(model.times)
    values: dict[str, Any] = {"kept": time_modes.kept, "t_end": time_modes.t_end, "noises": None}
    values["chosen"] = time_modes.damped is not None
    arrays = pack_indices(model.indices, start_term)
    # One object for each expansion, so that the file holds it once.
    transposed = {id(modes): (modes.weights.T, modes.integrals.T) for modes in time_modes.modes}
    for position, modes in enumerate(time_modes.modes):
        arrays[f"grids/{position}"] = time_modes.grids[position]
        if time_modes.damped is not None:
            arrays[f"damped/{position}"] = time_modes.damped[position]
        arrays[f"weights/{position}"], arrays[f"integrals/{position}"] = transposed[id(modes)]
    if time_modes.noises is not None:
        values["noises"], factors = pack_noises(time_modes.noises)
        arrays |= factors
        arrays["shared_grid"] = time_modes.path_grid(model.times)
    return values, arrays


def read_expansion(values: Any, read: Read, times: Array, frames: Sequence[Frame], listed: int) -> ExpansionModel:
    """The file has `listed` so many noises."""
    if not 0 <= values["kept"] <= listed:
        raise ValueError(f"it claims {values['kept']} noises, which it does not list")
    indices = read_indices(read, values["kept"])
    grids = [read(f"grids/{position}") for position in range(len(times))]
    distinct: dict[int, Modes] = {}
    modes = []
    for position, grid in enumerate(grids):
        weights, integrals = read(f"weights/{position}"), read(f"integrals/{position}")
        if not weights.shape == integrals.shape == (len(indices.variables), len(grid) - 1):
            raise ValueError(f"the variables of saved time {position} do not fit its grid")
        modes.append(distinct.setdefault(id(weights), Modes(integrals=integrals.T, weights=weights.T)))
    damped = [read(f"damped/{position}") for position in range(len(times))] if values["chosen"] else None
    noises = shared = None
    if values["noises"] is not None:
        shared = read("shared_grid")
        noises = read_noises(values["noises"], read, shared)
    time_modes = TimeModes(grids, modes, noises, values["kept"], values["t_end"], damped, shared)
    return ExpansionModel(times, frames, indices, time_modes)
