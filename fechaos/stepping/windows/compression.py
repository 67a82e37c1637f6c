"""Moments without sampling: the forgotten variables w move into the columns of a state, which are then compressed.

A state Σ_a ξ_a(z) U_a η has blocks of columns U_a, and orthonormal random variables η. After a window it is
Σ ξ_a(z') ξ_b(w) U_ab η, and the products ξ_b(w) η are orthonormal again: they are the next η. Only Σ U_a U_a'ᵀ matters
to the moments, so an SVD compresses the columns. Column 0 is the part that depends on no w.
"""

import numpy as np

from fechaos.linalg.lowrank import compress
from fechaos.stepping.windows.crossing import Windows
from fechaos.support.types import Array

_EARLY_FRACTION = 0.25  # of the allowance that is left, for each cut before the last: the last one saves the most
_EARLY_COLUMNS = 2  # times the limit, before the last cut, so that it still has a choice


def forget(windows: Windows, expansion: Array, energies: Array, allowance: float, most: int) -> tuple[Array, float]:
    """The next state, with at most `most` columns, and the energy that it lacks: within `allowance` if those suffice.

    `energies` are the squared lengths of the vectors of `expansion`.
    """
    in_memory, forgotten = windows.factors
    degrees = windows.forgotten_degrees
    size = expansion.shape[2]
    wanted, lost = _worth_keeping(forgotten, energies, _EARLY_FRACTION * allowance)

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
        left = max(allowance - lost, 0.0)
        limits = (left, most - 1) if degree == 0 else (_EARLY_FRACTION * left, _EARLY_COLUMNS * most)
        columns, dropped = compress(stacked.reshape(len(stacked), -1), *limits)
        lost += dropped
    lost += float(np.sum(columns[most - 1 :] ** 2))
    columns = columns[: most - 1]
    length = columns.shape[1] // size
    state = np.zeros((len(windows.remembered), 1 + len(columns), size))
    state[:, 0] = expansion[windows.remembered, 0]
    state[:length, 1:] = columns.reshape(len(columns), length, size).swapaxes(0, 1)
    return state, lost


def _worth_keeping(forgotten: Array, energies: Array, allowance: float) -> tuple[Array, float]:
    """Which pairs (index in w, old column) become candidate columns, and the energy of the many slight others."""
    weights = np.zeros(energies.shape)
    np.add.at(weights, forgotten, energies)
    weights[0, 0] = 0.0
    ranked = np.argsort(weights, axis=None)
    running = np.cumsum(weights.flat[ranked])
    slight = int(np.searchsorted(running, allowance, side="right"))
    wanted = np.ones(weights.shape, bool)
    wanted.flat[ranked[:slight]] = False
    return wanted, float(running[slight - 1]) if slight else 0.0
