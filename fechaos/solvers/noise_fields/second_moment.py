"""The covariance P of u under noises that are all white in time, and of which some are fields in space.

With the mean μ, Itô's rule closes the equation of P:

    C P' Cᵀ = A P Cᵀ + C P Aᵀ + Q,    Q = Σ E (B u + G)(B u + G)ᵀ.

For a term that is white in space the sum runs over the quadrature points, and Q_ij = ∫ E (m u + g)² φ_i φ_j dx. With a
covariance c in space, Q_ij = ∬ c(x, y) E (m u + g)(x) (m u + g)(y) φ_i(x) φ_j(y) dx dy.

A step is that of Crank–Nicolson on both sides of P. Q is the average over its two ends, the later one predicted.
The sample paths of `stepping/noise_fields/multiplied.py` have just this covariance.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from fechaos.discrete.budget import ErrorBudget
from fechaos.discrete.diagnostics import warn_about_transport
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.field_grid import field_grid
from fechaos.discrete.halving import affordable_halvings, halved_until, relative_change
from fechaos.discrete.noise_sites import SiteData, site_data
from fechaos.fem.assembly import AssembledTerm
from fechaos.linalg import costs
from fechaos.linalg.roots import root_rows
from fechaos.results.models.fields import FieldPart
from fechaos.solvers.findings import Findings
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.noise_fields.multiplied import PILOT_PATHS, MultipliedPaths
from fechaos.stepping.noise_fields.sites import SiteNoise
from fechaos.stepping.noise_fields.system import crank_nicolson
from fechaos.stepping.operators import Operators
from fechaos.stepping.pathwise import PROBE_GROUP, NoisePaths, Probes
from fechaos.stepping.scheme import Steps
from fechaos.stepping.system import System
from fechaos.support.progress import Progress
from fechaos.support.types import Array

_SECONDS = 240.0  # by the cost model, for a grid that is still tried
# A variance that needs more pieces of each step mostly rests on paths too rare to be drawn. So paths take no more, and
# are warned of, unless each is quicker than this by the cost model.
_MANY_PIECES, _PATH_SECONDS = 32, 2e-3
_MATRICES = 8  # of the size of P that a step holds
_SOLVES = 4  # with as many columns as P, in a step


class SecondMoment:
    """For these `terms`, on the `operators` of a `discretisation` without noise."""

    def __init__(
        self, discretisation: Discretisation, operators: Operators, terms: list[AssembledTerm], budget: ErrorBudget
    ) -> None:
        assembly, order = discretisation.assembly, discretisation.order
        warn_about_transport(discretisation.with_assembly(assembly.with_terms(terms)), len(terms))
        self._discretisation = discretisation
        self._operators = operators
        self._budget = budget
        self._has_derivatives = not all(term.only_multiplies for term in terms)
        self._gather = sp.identity(discretisation.dofs, format="csr")[order]
        self._noises = [data for term in terms for data in site_data(term, self._gather)]
        self._pairs = sum(data.sites.pairs for data in self._noises)
        start = [vector[order] for index, vector in assembly.initial.items() if index]
        self._start = np.reshape(start, (len(start), len(order)))
        self.kept_bytes = 8.0 * discretisation.dofs**2 * (len(discretisation.times) - 1)
        self.working_bytes = 8.0 * _MATRICES * (discretisation.dofs**2 + self._pairs)

    def solve(self, findings: Findings, progress: Progress) -> tuple[FieldPart, list[float]]:
        """With the errors of its time grid at each saved time from 0."""
        discretisation, operators = self._discretisation, self._operators
        data = [discretisation.assembly.lift, discretisation.assembly.source.get(())]
        data += [datum for noise in self._noises for datum in (noise.values, noise.offsets)]
        graded = field_grid(discretisation, operators, discretisation.times, data, from_start=True)
        step_seconds = _SOLVES * operators.size * operators.space.column_seconds + costs.PAIR_SECONDS * self._pairs
        covariances: list[Array] = []
        by_level: list[Array] = []

        def variances(halvings: int) -> Array:
            covariances.clear()
            covariances.extend(self._covariances(graded.split(2**halvings), progress))
            by_level.append(np.array([covariance.diagonal() for covariance in covariances]))
            return by_level[-1]

        # The fastest modes lag, and make the steps of first order. The error is then the last change.
        halved_until(variances, self._budget.time_grid, affordable_halvings(len(graded) * step_seconds, _SECONDS))
        errors = [0.0, *map(relative_change, *by_level[-2:])]
        rows = [discretisation.spread_rows(self._start.copy())]
        while covariances:
            rows.append(discretisation.spread_rows(root_rows(covariances.pop(0))))
        findings.notes.append(f"The second moment took {len(graded) * 2 ** (len(by_level) - 1):,} steps.")
        changes = [relative_change(level, by_level[-1]) for level in by_level]
        return FieldPart(None, rows, self._sample_paths(graded, changes, rows[-1])), errors

    def _sample_paths(self, graded: TimeGrid, changes: list[float], rows: Array) -> MultipliedPaths:
        """After each number of halvings, the variance differs from that of the last `rows` by these `changes`."""
        size, pilot = self._operators.size, self._paths(graded)
        probes = np.ones((size, PILOT_PATHS))
        if self._has_derivatives:  # They do nothing to a constant.
            probes = self._gather @ rows.T @ np.random.default_rng(0).standard_normal((len(rows), PILOT_PATHS))
        for_law = pilot.pieces(probes, sp.identity(size, format="csr"))
        level = len(changes) - 1
        while level and (
            changes[level - 1] <= self._budget.time_grid
            or (2**level > _MANY_PIECES and 2**level * len(graded) * pilot.step_seconds > _PATH_SECONDS)
        ):
            level -= 1
        paths = self._paths(graded.split(np.maximum(for_law, 2**level))).with_new_factors()
        return replace(paths, bias=min(changes[level], 1.0))

    def _paths(self, grid: TimeGrid) -> MultipliedPaths:
        system = crank_nicolson(self._operators, grid)
        return MultipliedPaths(
            system=system,
            noises=[self._noise_on(system.steps, data) for data in self._noises],
            means=self._means(system),
            ends=grid.steps_before(self._discretisation.times),
            direct=[],
            spread=sp.csr_matrix(self._gather.T),
            gather=self._gather,
            start_rows=np.arange(len(self._start)),
        )

    def _noise_on(self, steps: Steps, data: SiteData) -> SiteNoise:
        values, offsets = map(self._discretisation.in_time, (data.values, data.offsets))
        matrices = [sp.csr_matrix(part) for part in values.values]
        return SiteNoise(
            sites=data.sites,
            values=[matrix[:, self._discretisation.order] for matrix in matrices],
            mean_values=matrices if data.of_mean else [],
            value_weights=values.over(steps, False),
            offsets=np.array(offsets.values),
            offset_weights=offsets.over(steps, False),
        )

    def _means(self, system: System) -> Array:
        """Over all degrees of freedom, at each time of the grid."""
        silent = Probes(system, NoisePaths(np.zeros((len(system.steps), 0, PROBE_GROUP))))
        means = (values[:, 0].real for values in silent.at(list(range(len(system.steps) + 1)), 1.0))
        return np.array(list(map(self._discretisation.whole_mean, means, system.steps.grid)))

    def _covariances(self, grid: TimeGrid, progress: Progress) -> Iterator[Array]:
        """P over the unknowns at each saved time after 0."""
        paths = self._paths(grid)
        system, saved_steps = paths.system, set(paths.ends.tolist())

        def load_covariance(step: int, mean: Array, covariance: Array) -> Array:
            return np.asarray(sum(noise.load_covariance(step, mean, covariance) for noise in paths.noises))

        covariance = self._start.T @ self._start
        progress.stage("Stepping the second moment", len(grid))
        for step, length in enumerate(paths.lengths):
            factor = system.factor(step)
            explicit = paths.capacity + length / 2 * system.drift[step].matrix()
            carried = explicit @ (explicit @ covariance).T
            early = length / 2 * load_covariance(step, paths.means[step], covariance)
            predicted = factor.solve(factor.solve(carried + 2 * early).T)
            late = length / 2 * load_covariance(step, paths.means[step + 1], predicted)
            covariance = factor.solve(factor.solve(carried + early + late).T)
            progress.tick()
            if step + 1 in saved_steps:
                yield (covariance + covariance.T) / 2
