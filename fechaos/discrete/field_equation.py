"""The equation that a noise field drives, on the unknowns, and the time grids that suit it.

Noise of full rank excites every rate of the mesh. So a grid is graded towards each saved time, with one step of each
dyadic length down to the fastest rate. It follows whatever varies in time, and is then halved as a whole until a check
is content.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from fechaos.discrete import parts
from fechaos.discrete.discretisation import Discretisation
from fechaos.fem.assembly import AssembledTerm
from fechaos.fem.forms.assembled import Assembled
from fechaos.stepping.grading import Bisection, length_unit
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.noise_fields.system import FieldSystem, StepSolver
from fechaos.stepping.scheme import SCHEMES, Steps
from fechaos.support.types import Array

_FASTEST_STEP = 0.5  # over the bound on the rates, which may be half the fastest for a consistent mass matrix
_LEAST_STEPS = 8  # up to a saved time
_MOST_FOLDS = 512  # of growth, beyond which a variance overflows on any grid
_STEP_DEVIATION = 0.02  # of a datum's variance over the run, by which it may vary within a step: 13 steps a cycle,
_STEP_SHARE = 2e-4  # unless the step holds less than this of that variance, as a short one at a jump does.


class InTime:
    """A matrix or a vector of the assembly, as `values` with a weight in each step."""

    def __init__(self, discretisation: Discretisation, datum: Assembled) -> None:
        self.histories = discretisation.histories(datum)
        self._parts = parts.parts_of(datum.constant, self.histories, parts.at_middle) or [
            parts.Parts([0.0 * datum.at(0.0)], np.ones(1))
        ]
        if self.histories:  # A function of time has a constant part that is zero.
            self._parts = [part for part in self._parts if part.weights is not None or abs(part.values[0]).max() > 0]
        self.values: list[Any] = [value for part in self._parts for value in part.values]
        self.largest = np.concatenate([part.largest for part in self._parts])

    def weights(self, grid: TimeGrid) -> Array:
        steps = Steps.over(grid, SCHEMES[0])
        return np.hstack([part.over(steps, False) for part in self._parts])


class FieldEquation:
    """The unknowns `order` are the degrees of freedom without a Dirichlet value."""

    def __init__(self, discretisation: Discretisation) -> None:
        assembly = discretisation.assembly
        self.discretisation = discretisation
        self.times = discretisation.times
        self.order = discretisation.order[assembly.noisy.weights[discretisation.order] == 0]
        self.drift = InTime(discretisation, assembly.drift)
        self.mass = self.restricted(assembly.mass)
        self.solver = StepSolver(self.restricted(assembly.capacity), [*map(self.restricted, self.drift.values)])

    def restricted(self, matrix: sp.csr_matrix) -> sp.csr_matrix:
        return sp.csr_matrix(matrix[self.order][:, self.order])

    def spread(self, rows: Array) -> Array:
        """Rows over the unknowns as rows over all degrees of freedom."""
        whole = np.zeros((len(rows), self.discretisation.dofs))
        whole[:, self.order] = rows
        return whole

    @cached_property
    def rates(self) -> Array:
        """Roughly the fastest rate at each unknown."""
        sums = self.drift.largest @ np.array([abs(drift) @ np.ones(len(self.order)) for drift in self.solver.drifts])
        return sums / np.abs(self.solver.capacity.diagonal())

    @cached_property
    def _even_growth(self) -> float:
        """A rate at which a constant field grows everywhere. A step of twice its inverse has a singular matrix."""
        if self.drift.histories:
            return 0.0
        ones = np.ones(len(self.order))
        sums = sum(drift @ ones for drift in self.solver.drifts)
        return float(np.min(sums / (abs(self.solver.capacity) @ ones)))

    def grid(self, edges: Array, data: Sequence[InTime], from_start: bool = False) -> TimeGrid:
        """From 0 through the other `edges`, graded towards each of those, and with `from_start` towards 0 too."""
        shortest = _FASTEST_STEP / max(self.rates.max(), 1 / edges[-1])
        signals = [history.signal for datum in (self.drift, *data) for history in datum.histories]

        def between(start: float, end: float) -> TimeGrid:
            def too_long(starts: Array, ends: Array, lengths: Array) -> Array:
                distance = np.minimum(end - ends, starts) if from_start else end - ends
                # The margin keeps rounding from halving a step that is just as long as its distance.
                found = lengths > np.minimum(1.01 * np.maximum(distance, shortest), 1.01 * end / _LEAST_STEPS)
                found |= (lengths * self._even_growth > 1) & (lengths * _MOST_FOLDS > end)
                for signal in signals:
                    whole = signal.deviations([0.0], [edges[-1]])[0] + np.finfo(float).eps * signal.swing
                    within = signal.deviations(starts, ends)
                    found |= (within > _STEP_DEVIATION * whole) & (within * lengths > _STEP_SHARE * whole * end)
                return found

            return Bisection(start, end, length_unit(self.times)).refine(too_long).grid()

        return TimeGrid.joined([between(start, end) for start, end in pairwise(edges)])


class AdditiveField:
    """The additive part of one term with `space`."""

    def __init__(self, equation: FieldEquation, term: AssembledTerm) -> None:
        assert term.field is not None and term.field.load_factor is not None
        self.equation = equation
        self.noise = term.noise
        self.field = term.field
        self.factor = InTime(equation.discretisation, term.field.load_factor)
        self.factors = [sp.csr_matrix(factor[equation.order]) for factor in self.factor.values]

    def grid(self, edges: Array | list[float], halvings: int) -> TimeGrid:
        return self.equation.grid(np.asarray(edges), [self.factor]).split(2**halvings)

    def system(self, grid: TimeGrid) -> FieldSystem:
        equation = self.equation
        return FieldSystem(
            solver=equation.solver,
            factors=self.factors,
            root=self.field.root,
            lengths=grid.lengths,
            drift_weights=equation.drift.weights(grid),
            factor_weights=self.factor.weights(grid),
        )
