"""The time scales of a problem: its fastest rate, its slowest decay, and how soon its noise changes u.

The fastest rate is a bound from the sums of the rows. The slowest is the top of the numerical range of A, which bounds
the growth of every solution even where A is far from normal. It is taken on a Krylov space of one implicit step, which
holds the slow modes and the transients that lead to them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from fechaos.discrete.discretisation import Discretisation
from fechaos.linalg.sparse import SparseSpace
from fechaos.noise.increments import increment_covariance
from fechaos.stepping.grading import dyadic_below
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.operators import Operators
from fechaos.stepping.scheme import Steps
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_LUMPING = 2.0  # The consistent mass matrix of linear elements has rates up to twice those that its diagonal gives.
_KRYLOV_SIZE = 16  # finds the slowest rate to a few per cent, once the run is longer than ten of its decay times
_KRYLOV_STEP = 1 / 128  # of the run: the length of the mean's longest steps, so that their LU serves
_BREAKDOWN = 1e-8  # A Krylov vector with less than this part of its length left is rounding.
_DRIFT_SAMPLES = 64  # intervals over which a drift that varies is averaged
_SIZE_SAMPLES = 509  # the same for the size of a multiplier; a prime, which few cycles divide
_SPAN_HALVINGS = 40  # The noise's variance is tabulated over twelve decades.


def fastest_rate(operators: Operators) -> float:
    """About the largest |λ| of A v = λ C v, at any time."""
    drift = operators.drift
    if isinstance(operators.space, SparseSpace):
        diagonal = np.abs(operators.space.capacity.matrix().diagonal())
        return _LUMPING * float(np.max(drift.parts.row_sums() @ drift.largest / diagonal))
    return float(np.linalg.norm(drift.parts.entries, 2, axis=(1, 2)) @ drift.largest)


def growth_rate(operators: Operators, t_end: float, unit: float) -> float:
    """About the largest μ at which a solution without data grows as exp(μ t) at any time; negative where all decay."""
    space = operators.space
    assert isinstance(space, SparseSpace)
    drift = operators.drift
    weights = np.ones((1, 1))
    if drift.weights is not None:
        weights = drift.weights(Steps.over(TimeGrid.even(np.linspace(0, t_end, _DRIFT_SAMPLES + 1)), "euler"), False)

    def top(vectors: Array) -> float:
        capacity = vectors.T @ space.capacity_times(vectors)
        matrices = np.tensordot(weights, drift.parts.projected(vectors, vectors), 1)
        return max(float(eigh(own + own.T, capacity + capacity.T, eigvals_only=True)[-1]) for own in matrices)

    start = 1 + np.random.default_rng([0, Stream.SLOWEST_RATE]).standard_normal((space.size, 1))
    # The step must stay clear of the pole that growth gives it.
    length = dyadic_below(1 / max(1 / (_KRYLOV_STEP * t_end), 2 * top(np.ones_like(start))), unit)
    if drift.weights is None:
        factor = operators.on(TimeGrid(np.array([0, length]), np.array([length]), np.zeros(1, bool))).factor(0)
    else:
        factor = space.factor(drift.parts.combined(weights.mean(axis=0), drift.firsts), length / 2)
    vectors = np.full_like(start, space.size**-0.5)
    for _ in range(min(_KRYLOV_SIZE, space.size - 1)):
        start = space.capacity_times(start)
        factor.solve_panel(start)
        size = np.linalg.norm(start)
        for _ in range(2):
            start -= vectors @ (vectors.T @ start)
        if not np.linalg.norm(start) > _BREAKDOWN * size:
            break
        start /= np.linalg.norm(start)
        vectors = np.hstack([vectors, start])
    return top(vectors)


@dataclass(frozen=True)
class NoiseStrength:
    """Σ_l ‖B_l 1‖² Var X_l(span) for some `spans`: the variance of log u that the multipliers add over such a span."""

    spans: Array
    variances: Array

    @classmethod
    def of(cls, discretisation: Discretisation, count: int) -> "NoiseStrength":
        assembly = discretisation.assembly
        spans = discretisation.t_end * 2.0 ** np.arange(-_SPAN_HALVINGS, 1)
        steps = Steps.over(TimeGrid.even(np.linspace(0, discretisation.t_end, _SIZE_SAMPLES + 1)), "euler")
        ones = np.ones(discretisation.dofs)
        volumes = abs(assembly.mass) @ ones
        sizes = dict.fromkeys(discretisation.noises(count), 0.0)
        for term in assembly.first_terms(count):
            image = np.zeros(discretisation.dofs)
            for part in discretisation.noise_parts(term):
                images = np.array([matrix @ ones for matrix in part.values])
                weights = part.over(steps, False)
                image += np.sqrt(np.maximum(np.sum(images * (weights.T @ weights @ images), axis=0), 0.0) / len(steps))
            sizes[term.noise] += float(image**2 @ (1 / volumes) / volumes.sum())
        variances = np.zeros(len(spans))
        for noise, size in sizes.items():
            if size > 0:
                variances += size * increment_covariance(noise, np.append(0.0, spans)).path_variance()[1:]
        return cls(spans, variances)

    def over(self, span: Array | float) -> Array:
        return np.asarray(np.interp(span, self.spans, self.variances, left=0.0))
