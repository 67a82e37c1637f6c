"""The indices and variables of an expansion in a saved file."""

from fechaos.chaos.indices import IndexSet
from fechaos.io.hdf5.store import Store
from fechaos.noise.adapted import Modes
from fechaos.results.storage import Packed
from fechaos.results.variables import Variables
from fechaos.support.types import Array


def pack_expansion(indices: IndexSet, variables: Variables) -> Packed:
    """The plain values and arrays of the group "expansion"."""
    arrays: dict[str, Array] = {
        "indices": indices.table,
        "variables": indices.variables,
        "step_times": variables.step_times,
    }
    # One object for each expansion, so that the file holds it once.
    transposed = {id(modes): (modes.weights.T, modes.integrals.T) for modes in variables.modes}
    for position, modes in enumerate(variables.modes):
        arrays[f"weights/{position}"], arrays[f"integrals/{position}"] = transposed[id(modes)]
    return {"steps": variables.steps, "noises": variables.noises}, arrays


def read_expansion(store: Store, saved_times: int) -> tuple[IndexSet, Variables]:
    """Undo `pack_expansion`."""
    values = store.description["expansion"]
    distinct: dict[int, Modes] = {}
    modes = []
    for position in range(saved_times):
        weights = store[f"expansion/weights/{position}"]
        integrals = store[f"expansion/integrals/{position}"]
        modes.append(distinct.setdefault(id(weights), Modes(integrals=integrals.T, weights=weights.T)))
    variables = Variables(store["expansion/step_times"], values["steps"], values["noises"], modes)
    return IndexSet(store["expansion/indices"], store["expansion/variables"]), variables
