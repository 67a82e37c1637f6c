"""The covariance P of u under noises that are all white in time, and of which some are fields in space.

With the mean μ, Itô's rule closes the equation of P:

    C P' Cᵀ = A P Cᵀ + C P Aᵀ + Q,    Q = Σ E (B u + G)(B u + G)ᵀ.

For a term that is white in space the sum runs over the quadrature points, and Q_ij = ∫ E (m u + g)² φ_i φ_j dx. With a
covariance c in space, Q_ij = ∬ c(x, y) E (m u + g)(x) (m u + g)(y) φ_i(x) φ_j(y) dx dy.

A step is that of Crank–Nicolson on both sides of P. Q is the average over its two ends, the later one predicted.
The sample paths of `stepping/fields/multiplied.py` have just this covariance.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from fechaos.discrete.budget import ErrorBudget
from fechaos.discrete.field_equation import FieldEquation, InTime
from fechaos.discrete.noise_sites import SiteData, site_data
from fechaos.discrete.overflow import overflow_error
from fechaos.fem.assembly import AssembledTerm
from fechaos.fem.forms.assembled import Assembled
from fechaos.linalg import costs
from fechaos.linalg.roots import root_rows
from fechaos.noise.processes import is_white
from fechaos.solvers.fields.gaussian import FieldRows, relative_change
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.noise_fields.multiplied import PILOT_PATHS, MultipliedPaths
from fechaos.stepping.noise_fields.sites import SiteNoise
from fechaos.stepping.noise_fields.system import mixed
from fechaos.support.progress import Progress
from fechaos.support.types import Array

#: Degrees of freedom, or quadrature points. A step then takes half a second, and a run has a few hundred.
MOST_POINTS = 2500
_PAIR_SECONDS = 2e-8  # in a step, for a pair of quadrature points of a correlated field
_SECONDS = 240.0  # by the cost model, for a grid that is still tried
# A variance that needs more pieces of each step mostly rests on paths too rare to be drawn. So paths take no more, and
# are warned of, unless each is quicker than this by the cost model.
_MANY_PIECES, _PATH_SECONDS = 32, 2e-3
_MATRICES = 8  # of the size of P that a step holds
_SOLVES = 4  # with as many columns as P, in a step


class _Noise:
    """One noise over the run."""

    def __init__(self, equation: FieldEquation, data: SiteData) -> None:
        self.sites = data.sites
        self.values = InTime(equation.discretisation, data.values)
        self.offsets = InTime(equation.discretisation, data.offsets)
        self._of_mean = [sp.csr_matrix(part) for part in self.values.values] if data.of_mean else []
        self._of_unknowns = [sp.csr_matrix(part)[:, equation.order] for part in self.values.values]

    def on(self, grid: TimeGrid) -> SiteNoise:
        return SiteNoise(
            sites=self.sites,
            values=self._of_unknowns,
            mean_values=self._of_mean,
            value_weights=self.values.weights(grid),
            offsets=np.array(self.offsets.values),
            offset_weights=self.offsets.weights(grid),
        )


class SecondMoment:
    """For a problem with the assembled `terms`, against which there is no `obstacle`."""

    def __init__(self, equation: FieldEquation, terms: list[AssembledTerm], budget: ErrorBudget) -> None:
        discretisation = equation.discretisation
        assembly = discretisation.assembly
        self._equation = equation
        self._budget = budget
        self._gather = sp.identity(discretisation.dofs, format="csr")[equation.order]
        self._source = InTime(discretisation, assembly.source.get(()) or Assembled.fixed(np.zeros(discretisation.dofs)))
        self._noises = [_Noise(equation, data) for term in terms for data in site_data(term, self._gather)]
        self._pairs = sum(noise.sites.pairs for noise in self._noises)
        start = [vector[equation.order] for index, vector in assembly.initial.items() if index]
        self._start = np.reshape(start, (len(start), len(equation.order)))

    @property
    def kept_bytes(self) -> float:
        return 8.0 * self._equation.discretisation.dofs**2 * (len(self._equation.times) - 1)

    @property
    def working_bytes(self) -> float:
        return 8.0 * _MATRICES * (self._equation.discretisation.dofs**2 + self._pairs)

    def run(self, progress: Progress) -> tuple[FieldRows, MultipliedPaths]:
        equation = self._equation
        size = len(equation.order)
        step_seconds = _SOLVES * size * costs.sparse_step_seconds(size, equation.solver.analysis.factor_entries)
        step_seconds += _PAIR_SECONDS * self._pairs
        data = [InTime(equation.discretisation, equation.discretisation.assembly.lift), self._source]
        data += [datum for noise in self._noises for datum in (noise.values, noise.offsets)]
        graded, pieces = equation.grid(equation.times, data, from_start=True), 1
        with np.errstate(over="ignore", invalid="ignore"):
            variances = {1: [covariance.diagonal().copy() for covariance in self._covariances(graded, progress)]}
            while True:
                coarse, pieces = variances[pieces], 2 * pieces
                grid = graded.split(pieces)
                found = list(self._covariances(grid, progress))
                variances[pieces] = fine = [covariance.diagonal().copy() for covariance in found]
                # The fastest modes lag, and make the steps of first order. The error is then the last change.
                errors = [relative_change(*pair) for pair in zip(coarse, fine, strict=True)]
                if max(errors) <= self._budget.time_grid or 2 * len(grid) * step_seconds > _SECONDS:
                    break
                if not np.isfinite(fine).all() and not np.isfinite(coarse).all():
                    break
                found.clear()
        if not np.isfinite(fine).all():
            raise overflow_error()
        rows = [equation.spread(self._start)]
        while found:
            rows.append(equation.spread(root_rows(found.pop(0))))
        note = f"All noises together: the closed equation of the second moment, in {len(grid):,} steps."
        changes = {own: max(map(relative_change, coarser, fine)) for own, coarser in variances.items()}
        return FieldRows(rows, [0.0, *errors], notes=[note]), self._sample_paths(graded, changes)

    def _sample_paths(self, graded: TimeGrid, changes: dict[int, float]) -> MultipliedPaths:
        """With so many pieces of each step, the variance differs from the computed one by these `changes`."""
        size, pilot = len(self._equation.order), self._paths(graded)
        for_law = pilot.pieces(np.ones((size, PILOT_PATHS)), sp.identity(size, format="csr"))
        least = max(changes)
        while least > 1 and (
            changes[least // 2] <= self._budget.time_grid
            or (least > _MANY_PIECES and least * len(graded) * pilot.step_seconds > _PATH_SECONDS)
        ):
            least //= 2
        paths = self._paths(graded.split(np.maximum(for_law, least)))
        self._equation.solver.forget()
        return replace(paths, bias=min(changes[least], 1.0))

    def _paths(self, grid: TimeGrid) -> MultipliedPaths:
        equation = self._equation
        equation.solver.forget()
        drift_weights = equation.drift.weights(grid)
        return MultipliedPaths(
            solver=equation.solver,
            lengths=grid.lengths,
            drift_weights=drift_weights,
            noises=[noise.on(grid) for noise in self._noises],
            means=self._means(grid, drift_weights),
            ends=grid.steps_before(equation.times),
            direct=[],
            spread=sp.csr_matrix(self._gather.T),
            gather=self._gather,
            start_rows=np.arange(len(self._start)),
        )

    def _means(self, grid: TimeGrid, drift_weights: Array) -> Array:
        """Over all degrees of freedom, at each time of the grid."""
        equation = self._equation
        discretisation, order = equation.discretisation, equation.order
        assembly = discretisation.assembly
        sources, source_weights = np.array(self._source.values), self._source.weights(grid)
        means = [discretisation.whole_mean(assembly.initial.get((), np.zeros(discretisation.dofs))[order], 0.0)]
        for step, length in enumerate(grid.lengths):
            later = discretisation.whole_mean(np.zeros(len(order)), grid.times[step + 1])
            middle = (means[-1] + later) / 2
            rate = mixed([drift @ middle for drift in equation.drift.values], drift_weights[step])
            load = assembly.capacity @ (means[-1] - later) + length * (rate + source_weights[step] @ sources)
            later[order] = equation.solver.factor(length, drift_weights[step]).solve(load[order])
            means.append(later)
        return np.array(means)

    def _covariances(self, grid: TimeGrid, progress: Progress) -> Iterator[Array]:
        """P over the unknowns at each saved time after 0."""
        paths = self._paths(grid)
        solver, saved_steps = paths.solver, set(paths.ends.tolist())

        def load_covariance(step: int, mean: Array, covariance: Array) -> Array:
            return np.asarray(sum(noise.load_covariance(step, mean, covariance) for noise in paths.noises))

        covariance = self._start.T @ self._start
        progress.stage("Stepping the second moment", len(grid))
        for step, (length, weights) in enumerate(zip(paths.lengths, paths.drift_weights, strict=True)):
            factor = solver.factor(length, weights)
            explicit = solver.capacity + length / 2 * mixed(solver.drifts, weights)
            carried = explicit @ (explicit @ covariance).T
            early = length / 2 * load_covariance(step, paths.means[step], covariance)
            predicted = factor.solve(factor.solve(carried + 2 * early).T)
            late = length / 2 * load_covariance(step, paths.means[step + 1], predicted)
            covariance = factor.solve(factor.solve(carried + early + late).T)
            progress.tick()
            if step + 1 in saved_steps:
                yield (covariance + covariance.T) / 2


def obstacle(terms: list[AssembledTerm], dofs: int) -> str | None:
    """Why the second moment cannot be solved for, or None if it can."""
    for number, term in enumerate(terms):
        field = term.field
        if not is_white(term.noise):
            return f"term {number} is not White() in time"
        if not term.only_multiplies or (field is not None and field.transport is not None):
            return f"term {number} has a transport or an operator"
        if field is None or field.is_white:
            continue
        if field.multiplier is not None and term.term.product == "ordinary":
            return f"term {number} has a covariance in space and the ordinary product"
        if field.cells.components > 1:
            return f"term {number} has a covariance in space and u has several components"
        if field.cells.basis.dx.size > MOST_POINTS:
            return f"term {number} has a covariance in space on over {MOST_POINTS:,} quadrature points"
    return f"there are over {MOST_POINTS:,} degrees of freedom" if dofs > MOST_POINTS else None
