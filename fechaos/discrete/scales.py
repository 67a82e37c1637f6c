"""The time scales of a problem: its fastest rate, its slowest decay, and how soon its noise changes u.

The fastest rate is a bound from the sums of the rows. The slowest is the top of the numerical range of A, which bounds
the growth of every solution even where A is far from normal. It is taken on a Krylov space of one implicit step, which
holds the slow modes and the transients that lead to them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.parts import Parts
from fechaos.linalg.lu.block import BlockLU
from fechaos.linalg.sparse import SparseSpace, SparseStack
from fechaos.noise.increments import increment_covariance
from fechaos.stepping.grading import Bisection, dyadic_below, length_unit
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.operators import Operators
from fechaos.stepping.scheme import Steps
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_LUMPING = 2.0  # The consistent mass matrix of linear elements has rates up to twice those that its diagonal gives.
_KRYLOV_SIZE = 16  # finds the slowest rate to a few per cent, once the run is longer than ten of its decay times
_KRYLOV_STEP = 1 / 128  # of the run: the length of the mean's longest steps, so that their LU serves
_RESIDUAL = 1e-3  # of an iterated step. The rates come from the true matrices, so any good space serves.
_ITERATION_FLOPS = 60  # of an LU take as long as one iteration does for each entry of the matrix
_FEWEST_ITERATIONS = 12  # The mass matrix alone takes nearly so many.
_BREAKDOWN = 1e-8  # A Krylov vector with less than this part of its length left is rounding.
_NARROWEST = 1e-7  # of the run: a change of the drift for less than this cannot have shown in a scan
_DRIFT_DEVIATION = 0.1  # of what such a change would add to the variation within an interval
_MOST_CELLS = 4096  # of those intervals. A drift with more changes has shown its range by then.
_SIZE_SAMPLES = 509  # intervals over which the shape of a multiplier is averaged: a prime, which few cycles divide
SPANS = 2.0 ** np.arange(-40, 1)  # of the run, over which a noise's variance is tabulated: twelve decades


def fastest_rate(operators: Operators) -> float:
    """About the largest |λ| of A v = λ C v, at any time."""
    drift = operators.drift
    if isinstance(operators.space, SparseSpace):
        return float(local_rates(operators).max())
    return float(np.linalg.norm(drift.parts.entries, 2, axis=(1, 2)) @ drift.largest)


def local_rates(operators: Operators) -> Array:
    """About the fastest rate at each unknown of the full mesh."""
    assert isinstance(operators.space, SparseSpace)
    drift, capacities = operators.drift, np.abs(operators.space.capacity.matrix().diagonal())
    return _LUMPING * (drift.parts.row_sums() @ drift.largest) / capacities


@dataclass(frozen=True)
class Growth:
    """Between `times[k]` and the next, a solution without data grows at most about as exp(`rates[k]` t)."""

    times: Array
    rates: Array

    @property
    def decay(self) -> float:
        """The slowest rate of decay at any time. Where a solution grows at times, minus its average rate of growth."""
        if self.rates.max() <= 0:
            return -float(self.rates.max())
        return -float(self.folds(self.times[:1], self.times[-1:])[0] / self.times[-1])

    def folds(self, starts: Array, ends: Array) -> Array:
        """The e-folds of growth within each interval, with no credit for decay."""
        totals = np.append(0.0, np.cumsum(np.maximum(self.rates, 0.0) * np.diff(self.times)))
        return np.interp(ends, self.times, totals) - np.interp(starts, self.times, totals)

    def less(self, rate: float) -> "Growth":
        return Growth(self.times, self.rates - rate)


def growth_of(discretisation: Discretisation, operators: Operators) -> Growth:
    """Up to the last saved time, for operators on the full mesh."""
    space = operators.space
    assert isinstance(space, SparseSpace)
    drift = operators.drift
    t_end = float(discretisation.times[-1])
    unit = length_unit(discretisation.times)
    grid = _cells_of_drift(discretisation, unit)
    weights = np.ones((1, 1)) if drift.weights is None else drift.weights(Steps.over(grid, "euler"), False)

    def tops(vectors: Array) -> Array:
        capacity = vectors.T @ space.capacity_times(vectors)
        tests = vectors @ np.linalg.inv(np.linalg.cholesky(capacity + capacity.T)).T
        matrices = np.tensordot(weights, drift.parts.projected(tests, tests), 1)
        return np.linalg.eigvalsh(matrices + matrices.swapaxes(1, 2))[:, -1]

    # The step must stay clear of the pole that growth gives it.
    length = dyadic_below(1 / max(1 / (_KRYLOV_STEP * t_end), 2 * tops(np.ones((space.size, 1))).max()), unit)
    average = drift.parts
    if drift.weights is not None:
        average = drift.parts.combined(grid.lengths @ weights / t_end, drift.firsts)

    def factor() -> BlockLU:
        if drift.weights is not None:
            return space.factor(average, length / 2)
        return operators.on(TimeGrid.of_lengths(np.array([length]))).factor(0)

    return Growth(grid.times, tops(_krylov_basis(space, _ImplicitStep(space, average, length / 2, factor))))


class _ImplicitStep:
    """v ↦ (C − weight A)⁻¹ C v, roughly. Conjugate gradients do it while they are cheaper than `factor`, as in 3D."""

    def __init__(self, space: SparseSpace, drift: SparseStack, weight: float, factor: Callable[[], BlockLU]) -> None:
        self._capacity, self._factor = space.capacity.matrix(), cache(factor)
        self._iterations = int(space.analysis.factor_flops / (_KRYLOV_SIZE * _ITERATION_FLOPS * len(drift.columns)))
        self._matrix = self._capacity - weight * drift.matrix() if self._iterations >= _FEWEST_ITERATIONS else None

    def __call__(self, vector: Array) -> Array:
        load = self._capacity @ vector
        if self._matrix is not None:
            # Rows are scaled alike, so that the residual counts in small cells too. It holds without symmetry.
            with np.errstate(all="ignore"):
                matrix, scale = self._matrix, self._matrix.diagonal() ** -0.5
                scaled = LinearOperator(matrix.shape, lambda x: scale * (matrix @ (scale * x)), dtype=float)
                solution, failed = cg(scaled, scale * load, rtol=_RESIDUAL, maxiter=self._iterations)
            if not failed:
                return scale * solution
            self._matrix = None
        return self._factor().solve(load)


def _krylov_basis(space: SparseSpace, step: _ImplicitStep) -> Array:
    """Orthonormal columns: what repeated steps make of a random vector, and a constant.

    The constant comes last. Taken out of each vector before its step, it would spoil the Krylov space.
    """
    vector = 1 + np.random.default_rng([0, Stream.SLOWEST_RATE]).standard_normal(space.size)
    rows, known = np.empty((_KRYLOV_SIZE + 1, space.size)), 0

    def add(vector: Array) -> bool:
        nonlocal known
        size = np.linalg.norm(vector)
        for _ in range(2):
            vector -= (rows[:known] @ vector) @ rows[:known]
        if not np.linalg.norm(vector) > _BREAKDOWN * size:
            return False
        rows[known] = vector / np.linalg.norm(vector)
        known += 1
        return True

    while known < _KRYLOV_SIZE and add(step(vector)):
        vector = rows[known - 1]
    add(np.ones(space.size))
    return rows[:known].T.copy()


def _cells_of_drift(discretisation: Discretisation, unit: float) -> TimeGrid:
    """Intervals in each of which the drift is about constant, so that no pause or burst is averaged away."""
    t_end = float(discretisation.times[-1])
    signals = [history.signal for history in discretisation.histories(discretisation.assembly.drift)]

    def varies(starts: Array, ends: Array, lengths: Array) -> Array:
        found = np.zeros(len(lengths), bool)
        for signal in signals:
            found |= signal.deviations(starts, ends) > _DRIFT_DEVIATION * signal.swing * _NARROWEST * t_end / lengths
        return found & (lengths > _NARROWEST * t_end)

    return Bisection(0.0, t_end, unit if signals else t_end).refine(varies, _MOST_CELLS).grid()


@dataclass(frozen=True)
class NoiseStrength:
    """Σ_l ‖B_l 1‖² Var X_l(span) for some `spans`: the variance of log u that the multipliers add over such a span."""

    spans: Array
    variances: Array

    @classmethod
    def of(cls, discretisation: Discretisation, count: int) -> "NoiseStrength":
        assembly = discretisation.assembly
        spans = discretisation.t_end * SPANS
        steps = Steps.over(TimeGrid.even(np.linspace(0, discretisation.t_end, _SIZE_SAMPLES + 1)), "euler")
        ones = np.ones(discretisation.dofs)
        volumes = abs(assembly.mass) @ ones
        capacities = abs(assembly.capacity) @ ones
        sizes = dict.fromkeys(discretisation.noises(count), 0.0)
        for term in assembly.first_terms(count):
            image = np.zeros(discretisation.dofs)
            for part in discretisation.noise_parts(term):
                images = np.array([matrix @ ones for matrix in part.values])
                image += np.sqrt(np.maximum(np.sum(images * (_second_moments(part, steps) @ images), axis=0), 0.0))
            # The ordinary product adds as much again to the mean.
            sizes[term.noise] += (2 if term.ordinary else 1) * float(
                (image / capacities) ** 2 @ volumes / volumes.sum()
            )
        variances = np.zeros(len(spans))
        for noise, size in sizes.items():
            if size > 0:
                variances += size * increment_covariance(noise, np.append(0.0, spans)).path_variance()[1:]
        return cls(spans, variances)

    def over(self, span: Array | float) -> Array:
        return np.asarray(np.interp(span, self.spans, self.variances, left=0.0))


def _second_moments(part: Parts, steps: Steps) -> Array:
    """The averages of the products of its weights over the run, scaled to their exact mean square."""
    weights = part.over(steps, False)
    moments = weights.T @ weights / len(steps)
    if part.signal is None or not np.trace(moments) > 0:
        return moments
    run = steps.grid[:1], steps.grid[-1:]
    return moments / np.trace(moments) * (np.sum(part.signal.averages(*run) ** 2) + part.signal.deviations(*run)[0])
