"""A small subspace that holds the responses (iω C + K)⁻¹ g to all loads g at all frequencies ω.

A ladder of real shifts σ spans the rates, each with one sparse LU. A visit to a shift draws a frequency near it, solves
there in the subspace, and applies (σ C + K)⁻¹ to the residual. That is close to the error, and its strong directions
join the basis, which makes it a rational Krylov subspace. Many loads are sketched by a few random sums. So are those
that the products make of the covariance so far, and one random load finds any mode that grows unseen by the noise.

Whenever the rank has grown by a quarter, the covariance is solved for. Its change at the worst node is the measured
error: that of the smaller subspace, while the larger one is returned. A `witness` must then agree, since that change
cannot show what both subspaces lack.
"""

from dataclasses import dataclass, replace
from itertools import chain, pairwise

import numpy as np
import scipy.sparse as sp

from fechaos.linalg.lowrank import orthonormalised
from fechaos.linalg.lu.block import BlockLU
from fechaos.results.frames.frame import Frame
from fechaos.results.models.settled import State
from fechaos.solvers.settling.covariance import Covariance
from fechaos.solvers.settling.equation import Equation
from fechaos.solvers.settling.witness import witnessed_variances
from fechaos.support.ram import require_memory
from fechaos.support.types import Array

_SHIFT_RATIO = 40.0  # between shifts: a smaller one saves few vectors, and costs LU factors
_BELOW_SLOWEST = 0.03  # of the slowest rate: the lowest frequency that is visited
_TRANSPORT_VISITS = 4  # to each shift in a sweep, without symmetry: errors then sit in narrow bands of frequency
_SKETCH = 12  # random sums stand for more loads than this
_GROWTH = 1.25  # of the rank between two covariances, so that their difference is most of the error
_MOST_STAGES = 40  # of such growth pass any rank, unless the subspace has stopped growing
_GREED = 1e-2  # of the worst error of the last sweep: weaker directions wait
_RESPONSE_SHARE = 1e-2  # of tol: the error allowed in a response, since spectra are read over many decades
_MINOR = 0.05  # the weight of loads that serve the variance alone, or only the test of growth
_LEAST_JUDGED = 1e-6  # of a component's largest variance. A subspace holds nodes that far down at little cost.
_ROUNDING = 1e-8  # of a component's typical size: less may be nothing but the rounding of the others
_EXHAUSTED = 1e-12  # an error that no further direction lowers
_BASIS_COPIES = 10  # alive at once, at twice the present rank: the basis, two states, and products with them
_SAME_GROWTH = 1e-2  # A growth that is confirmed to this was not made up by the projection.


@dataclass(frozen=True, eq=False)
class Settled:
    """`error` is the measured error of the variance at the worst node. The full mesh has no `rank`."""

    state: State
    slowest: float
    gain: float
    rank: int | None = None
    coarser: State | None = None
    error: float = 0.0
    converged: bool = True


def settle_in_subspace(equation: Equation, tol: float, most: int) -> Settled | None:
    """Stops at a rank of about `most`. None if no two subspaces up to there were stable."""
    subspace = _Subspace(equation)
    settled, last, last_gain = None, None, np.nan
    for _ in range(_MOST_STAGES):
        if subspace.rank >= most:
            break
        subspace.grow()
        covariance = Covariance(equation, subspace.basis, subspace.components)
        subspace.multiplied = []
        if (refusal := covariance.modes.refusal()) is not None:
            if subspace.confirms(*covariance.modes.least_stable()):
                raise refusal
            continue
        if covariance.gain:
            subspace.multiplied.append(covariance.leading_frame().compact)
        if (refusal := covariance.refusal()) is not None:
            if abs(covariance.gain - last_gain) <= _SAME_GROWTH * abs(covariance.gain - 1) + _ROUNDING:
                raise refusal
            last_gain = covariance.gain
            continue
        state = covariance.state()
        variance = state.frame.variance()
        if last is not None:
            error = worst_change(equation, variance, last[1])
            if error <= tol:
                witnessed, lacking = witnessed_variances(equation, subspace.factors, subspace.basis)
                error = max(error, worst_change(equation, witnessed, witnessed + lacking))
            converged = error <= tol and subspace.error <= _RESPONSE_SHARE * tol
            coarser = _widened(last[0], state.frame)
            settled = Settled(
                state, covariance.modes.slowest, covariance.gain, subspace.rank, coarser, error, converged
            )
            if converged:
                break
        last = state, variance
        if covariance.gain:
            subspace.multiplied.append(state.frame.compact)
    return settled


class _Subspace:
    """Each vector lies in one component, so that their units do not matter. `error` is the last sweep's worst.

    Components on the same nodes get the same vectors, so that the projection keeps the energy of a wave.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._generator = np.random.default_rng(0)
        count = int(np.ceil(np.log(equation.fastest / equation.slowest) / np.log(_SHIFT_RATIO)))
        require_memory(
            count * equation.factor_bytes, f"{count} LU factors of {equation.size:,} unknowns", "Use a coarser mesh."
        )
        shifts = np.geomspace(equation.slowest, equation.fastest, count + 1)[1:]
        spread = _SHIFT_RATIO**0.5
        self._ladder = [(equation.static, _BELOW_SLOWEST * equation.slowest, spread * equation.slowest)]
        self.factors = [(0.0, equation.static), *((shift, equation.factor(shift)) for shift in shifts)]
        self._ladder += [(factors, shift / spread, shift * spread) for shift, factors in self.factors[1:]]
        if not equation.is_symmetric:
            self._ladder = [
                (factors, *band)
                for factors, low, high in self._ladder
                for band in pairwise(np.geomspace(low, high, _TRANSPORT_VISITS + 1))
            ]
        self._families = equation.families()
        self._probe = self._generator.standard_normal((equation.size, 1))
        self._rows = np.zeros((0, equation.size))
        self._capacity = self._stiffness = np.zeros((0, 0))
        self.components = np.zeros(0, np.intp)
        self.error = 1.0
        self.multiplied: list[Frame] = []  # covariances whose products are loads too

        self._loads = equation.loads_by_colour()
        for colour in [colour for colour in self._loads if colour.is_frozen]:
            self._extend(equation.static.solve(self._loads.pop(colour)), _ROUNDING)

    @property
    def rank(self) -> int:
        return len(self.components)

    @property
    def basis(self) -> Array:
        return self._rows[: self.rank].T

    def grow(self) -> None:
        wanted = min(_GROWTH * self.rank + 1, self._equation.size)
        while True:
            least = _GREED * self.error
            self.error = max(self._visit(*rung, least) for rung in self._ladder)
            if self.rank >= wanted or self.error < _EXHAUSTED:
                return

    def confirms(self, rate: complex, coordinates: Array) -> bool:
        """Whether the full mesh has this mode too. If not, a step of inverse iteration on it joins the basis."""
        equation = self._equation
        shape = (self.basis @ coordinates).astype(complex)[:, None]
        better = equation.static.solve((rate * (equation.capacity @ shape)).view(float))
        weights = 1 / equation.component_sizes[equation.components, None]
        error = np.linalg.norm(weights * (better.view(complex) - shape)) / np.linalg.norm(weights * shape)
        if error <= _SAME_GROWTH * abs(rate.real / abs(rate)) + _ROUNDING:
            return True
        self._extend(better, _ROUNDING)
        return False

    def _visit(self, factors: BlockLU, low: float, high: float, least: float) -> float:
        equation, basis = self._equation, self.basis
        omega = low * (high / low) ** self._generator.random()
        groups = self._groups()
        loads = np.hstack([group for group, _ in groups])
        solved = np.linalg.solve(1j * omega * self._capacity + self._stiffness, basis.T @ loads)
        responses = (basis @ np.ascontiguousarray(solved).view(float)).view(complex)
        residuals = loads - 1j * omega * (equation.capacity @ responses) - equation.stiffness @ responses
        errors = factors.solve(np.ascontiguousarray(residuals).view(float))
        squares = np.abs(responses + errors.view(complex)) ** 2
        first = 0
        for group, weight in groups:
            last = first + group.shape[1]
            typical = equation.component_sizes
            sizes = np.sqrt(np.bincount(equation.components, squares[:, first:last].sum(axis=1), len(typical)))
            sizes = np.maximum(sizes, _ROUNDING * typical * np.max(sizes / typical))
            errors[:, 2 * first : 2 * last] *= (weight / sizes)[equation.components, None]
            first = last
        return self._add(errors, least)

    def _groups(self) -> list[tuple[Array, float]]:
        """Loads that are measured together, and their weights."""
        groups = [(self._probe, _MINOR), *((self._sketched(loads), 1.0) for loads in self._loads.values())]
        products = [drive.product for drive in self._equation.drives if sp.issparse(drive.product)]
        for frame in self.multiplied:
            sums = self._generator.standard_normal((len(products), _SKETCH, len(frame.weights))) @ frame.weights
            loads = sum(product @ (frame.vectors @ rows.T) for product, rows in zip(products, sums, strict=True))
            if np.any(loads):
                groups.append((np.asarray(loads), _MINOR if frame is self.multiplied[-1] else _MINOR**2))
        return groups

    def _sketched(self, loads: Array) -> Array:
        count = loads.shape[1]
        return loads if count <= _SKETCH else loads @ self._generator.standard_normal((count, _SKETCH))

    def _extend(self, columns: Array, least: float) -> None:
        """Hold each component of each column to the fraction `least`."""
        for unknowns in chain.from_iterable(self._families):
            sizes = np.linalg.norm(columns[unknowns], axis=0)
            columns[unknowns] /= np.where(sizes > 0, sizes, 1.0)
        self._add(columns, least)

    def _add(self, columns: Array, least: float) -> float:
        """Add the directions in which `columns` leave the subspace by over `least`. Returns the largest distance."""
        columns -= self.basis @ (self.basis.T @ columns)
        largest = 0.0
        for family in self._families:
            block, first = np.hstack([columns[unknowns] for unknowns in family]), family[0]
            _, sizes, mixtures = np.linalg.svd(np.linalg.qr(block, mode="r"), full_matrices=False)
            largest = max(largest, sizes[0])
            room = len(first) - np.count_nonzero(self.components == self._equation.components[first[0]])
            strong = np.flatnonzero(sizes > max(least, _EXHAUSTED / 2, _ROUNDING * sizes[0]))[:room]
            if not len(strong):
                continue
            directions = np.zeros((len(columns), len(strong)))
            directions[first] = block @ (mixtures[strong].T / sizes[strong])
            directions -= self.basis @ (self.basis.T @ directions)
            directions = orthonormalised(directions, directions)
            for unknowns in family:
                new = np.zeros_like(directions)
                new[unknowns] = directions[first]
                self._append(new, self._equation.components[unknowns[0]])
        return float(largest)

    def _append(self, new: Array, component: int) -> None:
        equation, rank = self._equation, self.rank + new.shape[1]
        if rank > len(self._rows):
            require_memory(
                _BASIS_COPIES * 8.0 * rank * equation.dofs,
                f"A subspace of rank {rank:,} on {equation.size:,} unknowns",
                "Use a coarser mesh, fewer noises or a higher tol.",
            )
            rows = np.empty((2 * rank, equation.size))
            rows[: self.rank] = self._rows[: self.rank]
            self._rows = rows
        self._capacity = self._bordered(self._capacity, equation.capacity, new)
        self._stiffness = self._bordered(self._stiffness, equation.stiffness, new)
        self._rows[self.rank : rank] = new.T
        self.components = np.append(self.components, np.full(new.shape[1], component))

    def _bordered(self, projected: Array, matrix: sp.csr_matrix, new: Array) -> Array:
        image = matrix @ new
        right = self.basis.T @ image
        below = right.T if self._equation.is_symmetric else (matrix.T @ new).T @ self.basis
        return np.block([[projected, right], [below, new.T @ image]])


def worst_change(equation: Equation, variance: Array, before: Array) -> float:
    """The largest relative difference of two variance fields."""
    components, typical = equation.field_components, equation.component_sizes**2
    largest = np.zeros(len(typical))
    np.maximum.at(largest, components, variance)
    floors = np.maximum(_LEAST_JUDGED * largest, _ROUNDING**2 * typical * (np.max(largest / typical) or 1.0))
    return float(np.max(np.abs(variance - before) / np.maximum(variance, floors[components])))


def _widened(state: State, later: Frame) -> State:
    """The same state in terms of the `later` vectors, which begin with its own."""
    weights = state.frame.compact.weights
    weights = np.pad(weights, ((0, 0), (0, later.weights.shape[1] - weights.shape[1])))
    return State(replace(later, weights=weights), [], replace(state.response, vectors=later.vectors))
