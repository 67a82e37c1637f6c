"""What `solve` and `march` both make of their work: frames over all degrees of freedom."""

import numpy as np
import scipy.sparse as sp

from fechaos.chaos.indices import IndexSet
from fechaos.discrete.discretisation import Discretisation
from fechaos.probes.start_cut import StartErrors
from fechaos.results.frames.frame import Frame
from fechaos.stepping.operators import Operators
from fechaos.support.types import Array


def first_frame(discretisation: Discretisation, start: StartErrors | None, indices: IndexSet | None = None) -> Frame:
    """The initial value, with the Dirichlet values of time 0. Its rows are those of `indices`, if there are any."""
    initial = discretisation.assembly.initial
    order = discretisation.order
    mean = discretisation.whole_mean(initial[()][order] if () in initial else np.zeros(len(order)), 0.0)
    if indices is None:
        rows = dict(enumerate((vector for index, vector in initial.items() if index), 1))
    else:
        rows = {row: vector for index, vector in initial.items() if (row := indices.position(index))}
    if not rows:
        return Frame(mean, np.zeros((0, discretisation.dofs)))
    missing = None if start is None else Frame(mean, discretisation.whole_vectors(start.left_out[order]).T.copy())
    vectors = discretisation.whole_vectors(np.array(list(rows.values())).T[order])
    weights = sp.csr_array((np.ones(len(rows)), (np.array(list(rows)) - 1, np.arange(len(rows)))))
    if max(rows) < 2 * len(rows):  # With few rows of zeros, factors would save nothing.
        return Frame(mean, weights @ vectors.T, None, missing)
    return Frame(mean, weights.toarray(), vectors, missing)


class FrameMaker:
    """For rows in the space of `operators`."""

    def __init__(self, discretisation: Discretisation, operators: Operators) -> None:
        self._discretisation = discretisation
        self._vectors = None if operators.vectors is None else discretisation.whole_vectors(operators.vectors)

    def frame(self, mean: Array, t: float, rows: Array, missing: Array | None = None) -> Frame:
        """`mean` is over the unknowns of the mesh. Rows there that have room for whole fields are spread in place."""
        whole = self._discretisation.whole_mean(mean, t)
        spread = self._discretisation.spread_rows if self._vectors is None else np.ascontiguousarray
        lacking = None if missing is None else Frame(whole, spread(missing), self._vectors)
        return Frame(whole, spread(rows), self._vectors, lacking)
