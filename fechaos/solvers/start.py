"""The solution at time 0."""

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.discrete.discretisation import Discretisation
from fechaos.results.frame import Frame


def first_frame(discretisation: Discretisation, indices: IndexSet | None = None) -> Frame:
    """The initial value, with the Dirichlet values of time 0."""
    initial = discretisation.assembly.initial
    mean = discretisation.whole_mean(
        initial[()][discretisation.order] if () in initial else np.zeros(len(discretisation.order)), 0.0
    )
    rows = {row: vector for index, vector in initial.items() if indices and (row := indices.position(index))}
    if not rows:
        return Frame(mean, np.zeros((0, discretisation.dofs)))
    weights = np.zeros((max(rows), len(rows)))
    weights[np.array(list(rows)) - 1, np.arange(len(rows))] = 1.0
    return Frame(mean, weights, discretisation.whole_vectors(np.array(list(rows.values())).T[discretisation.order]))
