"""What `solve` and `march` both make of their work: frames over all degrees of freedom, and the report."""

import numpy as np
import scipy.sparse as sp

from fechaos.chaos.indices import IndexSet
from fechaos.discrete.budget import GAUGE_LIMIT_BY_HAND
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.run import Run
from fechaos.probes.grids.run_grids import GridErrors
from fechaos.probes.start_cut import StartErrors
from fechaos.results.frames.frame import Frame
from fechaos.results.frames.report import MeasuredErrors
from fechaos.results.statistics.summary import node_line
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
        lacking = None if missing is None else Frame(whole, self._spread(missing), self._vectors)
        return Frame(whole, self._spread(rows), self._vectors, lacking)

    def _spread(self, rows: Array) -> Array:
        rows = np.ascontiguousarray(rows)
        if self._vectors is not None:
            return rows
        spare = self._discretisation.dofs - rows.shape[1]
        return self._discretisation.spread_rows(np.pad(rows, ((0, 0), (0, spare))) if spare else rows)


def measured_errors(grid: GridErrors, truncation: Array | None, start: StartErrors | None) -> MeasuredErrors:
    """From errors at the saved times after 0, and those of a random start."""
    if truncation is not None:
        truncation = np.sqrt(np.append(0.0, truncation**2) + (0.0 if start is None else start.total))
    return MeasuredErrors(
        None if truncation is None else truncation.tolist(), [0.0, *grid.variance.tolist()], [0.0, *grid.mean.tolist()]
    )


def node_findings(errors: Array, start: StartErrors | None, run: Run, remedy: str) -> tuple[str, list[str]]:
    """The line to print, and any warning, for the fraction that the worst node lacks at each saved time after 0."""
    line = node_line(np.append(0.0, errors) + (0.0 if start is None else start.at_nodes), run.times)
    worst = int(errors.argmax())
    if not errors[worst] > max(run.budget.gauge_limit, 0.0 if run.given is None else GAUGE_LIMIT_BY_HAND):
        return line, []
    return line, [
        f"The variance at the worst node is about {100 * min(errors[worst], 0.99):.2g} % too low at t = "
        f"{run.times[worst + 1]:g}, though the field as a whole is better. The aim is "
        f"{100 * run.budget.gauge:.2g} %. {remedy}"
    ]
