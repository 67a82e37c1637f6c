"""The time grids that suit a noise field, and the equation that an additive one drives on them.

Noise of full rank excites every rate of the mesh. So a grid is graded towards each saved time, with one step of each
dyadic length down to the fastest rate. It follows whatever varies in time, and is then halved as a whole until a check
is content.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.scales import fastest_rate
from fechaos.fem.assembly import AssembledTerm
from fechaos.fem.forms.assembled import Assembled
from fechaos.linalg.sparse import SparseSpace
from fechaos.stepping.grading import Bisection, length_unit
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.noise_fields.system import FieldSystem, crank_nicolson
from fechaos.stepping.operators import Operators
from fechaos.support.types import Array

_LEAST_STEPS = 8  # up to a saved time
_MOST_FOLDS = 512  # of growth, beyond which a variance overflows on any grid
_STEP_DEVIATION = 0.02  # of a datum's variance over the run, by which it may vary within a step: 13 steps a cycle,
_STEP_SHARE = 2e-4  # unless the step holds less than this of that variance, as a short one at a jump does.


def field_grid(
    discretisation: Discretisation,
    operators: Operators,
    edges: Array,
    data: Sequence[Assembled | None],
    from_start: bool = False,
) -> TimeGrid:
    """From 0 through the other `edges`, graded towards each of those, and with `from_start` towards 0 too."""
    shortest, growth = 1 / max(fastest_rate(operators), 2 / edges[-1]), _even_growth(operators)
    signals = [history.signal for history in discretisation.histories(discretisation.assembly.drift, *data)]

    def between(start: float, end: float) -> TimeGrid:
        def too_long(starts: Array, ends: Array, lengths: Array) -> Array:
            distance = np.minimum(end - ends, starts) if from_start else end - ends
            # The margin keeps rounding from halving a step that is just as long as its distance.
            found = lengths > np.minimum(1.01 * np.maximum(distance, shortest), 1.01 * end / _LEAST_STEPS)
            found |= (lengths * growth > 1) & (lengths * _MOST_FOLDS > end)
            for signal in signals:
                whole = signal.deviations([0.0], [edges[-1]])[0] + np.finfo(float).eps * signal.swing
                within = signal.deviations(starts, ends)
                found |= (within > _STEP_DEVIATION * whole) & (within * lengths > _STEP_SHARE * whole * end)
            return found

        return Bisection(start, end, length_unit(discretisation.times)).refine(too_long).grid()

    return TimeGrid.joined([between(start, end) for start, end in pairwise(edges)])


def _even_growth(operators: Operators) -> float:
    """A rate at which a constant field grows everywhere. A step of twice its inverse has a singular matrix."""
    assert isinstance(operators.space, SparseSpace)
    if operators.drift.weights is not None:
        return 0.0
    sums = operators.drift.parts.matrix() @ np.ones(operators.size)
    return float(np.min(sums / operators.space.capacity.row_sums()[:, 0]))


class AdditiveField:
    """An additive term with `space`, on the `operators` of a `discretisation` without noise.

    The directions of its noise that are `coupled` to multipliers are left out, since they are terms of the chaos.
    """

    def __init__(
        self, discretisation: Discretisation, operators: Operators, term: AssembledTerm, coupled: Array | None = None
    ) -> None:
        assert term.field is not None and term.field.load_factor is not None
        self.discretisation = discretisation
        self.operators = operators
        self.noise = term.noise
        self.field = term.field
        self._coupled = coupled
        self._load = discretisation.in_time(term.field.load_factor)
        self.factors = [sp.csr_matrix(factor[discretisation.order]) for factor in self._load.values]

    def grid(self, edges: Array | list[float], halvings: int) -> TimeGrid:
        grid = field_grid(self.discretisation, self.operators, np.asarray(edges), [self.field.load_factor])
        return grid.split(2**halvings)

    def on(self, grid: TimeGrid) -> FieldSystem:
        system = crank_nicolson(self.operators, grid)
        return FieldSystem(system, self.factors, self._load.over(system.steps, False), self.field.root, self._coupled)
