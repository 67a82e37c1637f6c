"""The error of a time grid at each node and flux, from probes that follow the same noise on two grids.

A norm over the domain misses a pulse that arrives late, and a flux that is a small difference. The probes carry all
noises in their true proportions. They are few, so what their scatter could explain does not count. Where all noise is
additive, they only point out the gauges at which adjoint probes then measure the error.

One value may be further off than the total variance. So the errors here are scaled to compare with the total's aim.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fechaos.discrete.budget import GAUGE_LIMIT_BY_HAND, GIVEN_LIMIT
from fechaos.discrete.gauges import Gauges
from fechaos.discrete.overflow import require_finite
from fechaos.linalg import costs
from fechaos.probes.grids.regridding import and_swapped, in_windows, joined, moved
from fechaos.probes.meter import ROUGH_ACCURACY
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.operators import Operators
from fechaos.stepping.pathwise import NoisePaths, Probes
from fechaos.stepping.scheme import ERROR_OVER_CHANGE
from fechaos.stepping.windows.layout import WindowLayout
from fechaos.support.types import Array

GAUGE_PROBES = 8  # The difference of two grids hardly scatters, since both follow the same noise.
_ALLOWANCE = 3.0  # times the aim for the total that one node or flux may be off by: 0.75 % at the default tol
_CHEAP_SECONDS = 0.5  # Where the checks of a whole run cost less than this, the allowance is halved.
_USUAL_SOLVES = 3  # in a step at a rough accuracy
_STANDARD_ERRORS = 2.0  # Among many nodes, some always scatter this far.
_SUSPECTS = 12  # gauges that are measured exactly

#: For the starts of adjoint probes, the variances of their functionals on a grid and on its halving.
Exact = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class GaugeProbes:
    """The `paths` on a `grid`, their `fluctuations` at its end, and the `relevance` of each component there."""

    grid: TimeGrid
    paths: NoisePaths
    fluctuations: Array
    relevance: Array


@dataclass(frozen=True)
class _Gaps:
    """Relative differences in the variance: the largest beyond the scatter, and for each gauge what it is `at_most`.

    A gauge with less variance than its floor is measured against that.
    """

    significant: float
    at_most: Array
    floors: Array


@dataclass(frozen=True)
class GaugeCheck:
    operators: Operators
    gauges: Gauges
    aim: float  # for the total variance
    run_steps: float  # about those of all saved times together

    @property
    def step_seconds(self) -> float:
        """What one step of a grid costs its check, by the model: three steps, of five copies of complex probes."""
        operators = self.operators
        solves = _USUAL_SOLVES if len(operators.acting) else 1
        column = operators.space.column_seconds + 2 * operators.noise.parts.entries.size * costs.FLOP_SECONDS
        return solves * (3 * costs.STEP_SECONDS + 10 * GAUGE_PROBES * column)

    @property
    def _allowance(self) -> float:
        return _ALLOWANCE / 2 if self.run_steps * self.step_seconds < _CHEAP_SECONDS else _ALLOWANCE

    def by_halving(
        self, grid: TimeGrid, fine_paths: NoisePaths, layout: WindowLayout | None, relevance: Array, exact: Exact
    ) -> tuple[float, GaugeProbes]:
        """The error at the end of a grid, for paths on its halving."""
        paths = joined(fine_paths)
        found = self._fluctuations(self.operators, grid, in_windows(paths, layout), len(grid))
        finer = self._fluctuations(self.operators, grid.split(2), and_swapped(fine_paths), 2 * len(grid))
        gaps = self._gaps(found, finer, relevance)
        change = gaps.significant
        if not len(self.operators.acting) and ERROR_OVER_CHANGE * gaps.at_most.max() > self.aim * self._allowance:
            change = self._exact_change(gaps, exact)
        return ERROR_OVER_CHANGE * change / self._allowance, GaugeProbes(grid, paths, found, relevance)

    def _exact_change(self, gaps: _Gaps, exact: Exact) -> float:
        """Without multipliers, the adjoint gives the variances of the most suspect gauges with no scatter at all."""
        ranked = np.argsort(-gaps.at_most)
        # The very worst are often neighbours, so the others are taken from further down.
        suspects = ranked[
            np.geomspace(1, np.count_nonzero(gaps.at_most > gaps.at_most.max() / 4), _SUSPECTS).astype(int) - 1
        ]
        rows = self.gauges.weights(suspects, self.operators)
        coarse, fine = exact(self.operators.space.adjoint_starts(rows.T).astype(complex))
        return float(np.max(np.abs(coarse - fine) / np.maximum(fine, gaps.floors[suspects])))

    def error_of(
        self, grid: TimeGrid, step: int, reference: GaugeProbes, layout: WindowLayout | None, scheme: str | None
    ) -> float:
        """After `step` steps of a user's grid, or of one that does without the shortest steps of the reference."""
        operators = self.operators
        if scheme not in (None, operators.scheme):
            operators = replace(operators, scheme=str(scheme))
        paths = in_windows(moved(reference.paths, reference.grid, grid), layout)
        found = self._fluctuations(operators, grid, paths, step)
        gap = self._gaps(found, reference.fluctuations, reference.relevance).significant
        if grid.given:
            return gap * GIVEN_LIMIT / GAUGE_LIMIT_BY_HAND
        # Such a grid also leaves out a part of the noise, whose variance the scatter would hide.
        whole, missing = (self._squares(reference.fluctuations - part).sum(axis=1) for part in (0.0, found))
        lacking = float(np.max(missing * self.gauges.inverse_scales(whole, reference.relevance)))
        return max(gap, lacking) / self._allowance

    @staticmethod
    def _fluctuations(operators: Operators, grid: TimeGrid, paths: NoisePaths, step: int) -> Array:
        """The probes after `step` steps, shape (unknowns, copies, probes), each less the average of its copy."""
        system = replace(operators.on(grid), growth_rate=0.0)
        with np.errstate(over="ignore", invalid="ignore"):
            [values] = Probes(system, paths).at([system.steps.before(step)], ROUGH_ACCURACY)
        require_finite(values)
        values = values.reshape(len(values), -1, GAUGE_PROBES)
        return values - values.mean(axis=2, keepdims=True)

    def _gaps(self, found: Array, better: Array, relevance: Array) -> _Gaps:
        squares, wanted = self._squares(found), self._squares(better)
        variances, differences = wanted.sum(axis=1), (squares - wanted).sum(axis=1)
        inverses = self.gauges.inverse_scales(variances, relevance)
        # A gauge whose probes are all off by one factor has no scatter.
        factors = 1 + np.divide(
            differences, variances, out=np.zeros_like(variances), where=variances > np.finfo(float).tiny
        )
        scatter = np.linalg.norm((squares - wanted * factors[:, None]) * inverses[:, None], axis=1)
        sizes, margins = np.abs(differences) * inverses, _STANDARD_ERRORS * scatter
        floors = self.gauges.least_scales(variances) / (GAUGE_PROBES - 1)
        return _Gaps(float(np.max(sizes - margins, initial=0.0)), sizes + margins, floors)

    def _squares(self, fluctuations: Array) -> Array:
        """At each gauge for each probe, averaged over the copies."""
        columns = np.ascontiguousarray(fluctuations).reshape(len(fluctuations), -1).view(float)
        values = self.gauges.values(self.operators, columns).reshape(-1, fluctuations.shape[1], GAUGE_PROBES, 2)
        return np.einsum("gcpk,gcpk->gp", values, values) / fluctuations.shape[1]
