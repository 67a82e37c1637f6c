"""What `solve` and `march` both make of their work: frames over all degrees of freedom, and the report."""

from collections.abc import Sequence

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.discrete.discretisation import Discretisation
from fechaos.probes.run_grids import GridErrors
from fechaos.probes.timing import Timing
from fechaos.results.frame import Frame
from fechaos.results.report import MeasuredErrors
from fechaos.results.summary import node_line
from fechaos.stepping.operators import Operators
from fechaos.support.types import Array


def first_frame(discretisation: Discretisation, indices: IndexSet | None = None) -> Frame:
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
    weights = np.zeros((max(rows), len(rows)))
    weights[np.array(list(rows)) - 1, np.arange(len(rows))] = 1.0
    return Frame(mean, weights, discretisation.whole_vectors(np.array(list(rows.values())).T[order]))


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


def measured_errors(grid: GridErrors, truncation: Array | Sequence[float] | None) -> MeasuredErrors:
    """From errors at the saved times after 0."""

    def from_zero(values: Array | Sequence[float]) -> list[float]:
        return [0.0, *map(float, values)]

    return MeasuredErrors(
        None if truncation is None else from_zero(truncation), from_zero(grid.variance), from_zero(grid.mean)
    )


def node_findings(errors: Array, timing: Timing, remedy: str) -> tuple[str, list[str]]:
    """The line to print, and any warning, for the fraction that the worst node lacks at each saved time after 0."""
    line = node_line(np.append(0.0, errors), timing.times)
    worst = int(errors.argmax())
    if not errors[worst] > timing.budget.gauge_limit:
        return line, []
    return line, [
        f"The variance at the worst node is about {100 * errors[worst]:.2g} % too low at t = "
        f"{timing.times[worst + 1]:g}, though the field as a whole is better. The aim is "
        f"{100 * timing.budget.gauge:.2g} %. {remedy}"
    ]
