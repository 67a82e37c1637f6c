"""Moments without sampling: the forgotten variables w move into the columns of a state, which are then compressed.

Column 0 is the part that depends on no w. The others go with orthonormal random variables of mean zero.
"""

import numpy as np

from fechaos.linalg.lowrank import compress
from fechaos.stepping.windows.crossing import Windows
from fechaos.support.types import Array


def forget(windows: Windows, expansion: Array, energies: Array, allowance: float, most: int) -> tuple[Array, float]:
    """The next state, with at most `most` columns, and the energy that it lacks: within `allowance` if those suffice.

    `energies` are the squared lengths of the vectors of `expansion`.
    """
    in_memory, forgotten = windows.factors
    degrees, size = windows.forgotten_degrees, expansion.shape[2]
    # A candidate column is a pair (index in w, old column). Very many are next to nothing.
    weights = np.zeros(energies.shape)
    np.add.at(weights, forgotten, energies)
    weights[0, 0] = 0.0
    ranked = np.argsort(weights, axis=None)
    running = np.cumsum(weights.flat[ranked])
    slight = int(np.searchsorted(running, allowance / 4, side="right"))
    lost, wanted = float(running[slight - 1]) if slight else 0.0, np.ones(weights.shape, bool)
    wanted.flat[ranked[:slight]] = False

    # High degrees in w leave little room for z, so their columns are short: start with those.
    columns = np.zeros((0, 0))
    for degree in range(degrees.max(), -1, -1):
        chosen = wanted & (degrees == degree)[:, None]
        number = np.cumsum(chosen).reshape(chosen.shape) - 1 + len(columns)
        row, copy = np.nonzero(chosen[forgotten])
        if not len(row):
            continue
        length = max(int(in_memory[row].max()) + 1, columns.shape[1] // size)
        stacked = np.zeros((len(columns) + chosen.sum(), length, size))
        stacked.reshape(len(stacked), -1)[: len(columns), : columns.shape[1]] = columns
        stacked[number[forgotten[row], copy], in_memory[row]] = expansion[row, copy]
        budget = max(allowance - lost, 0.0) / (1 if degree == 0 else 4)
        columns, dropped = compress(stacked.reshape(len(stacked), -1), budget, most - 1 if degree == 0 else 2 * most)
        lost += dropped
    lost += float(np.sum(columns[most - 1 :] ** 2))
    columns = columns[: most - 1]
    state = np.zeros((len(windows.remembered), 1 + len(columns), size))
    state[:, 0] = expansion[windows.remembered, 0]
    state[: columns.shape[1] // size, 1:] = columns.reshape(len(columns), columns.shape[1] // size, size).swapaxes(0, 1)
    return state, lost
