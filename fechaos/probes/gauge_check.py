"""The error of a time grid at each node and flux, from probes that follow the same noise on two grids.

A norm over the domain misses a pulse that arrives late, and a flux that is a small difference. The probes carry the
noise at its true size, so they see all degrees. They are few, so what their scatter could explain does not count.
"""

from dataclasses import dataclass, replace

import numpy as np

from fechaos.discrete.gauges import Gauges
from fechaos.discrete.overflow import require_finite
from fechaos.linalg import costs
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.operators import Operators
from fechaos.stepping.pathwise import NoisePaths, Probes
from fechaos.support.types import Array

GAUGE_PROBES = 8  # The difference of two grids hardly scatters, since both follow the same noise.
_SERIES_ACCURACY = (
    0.02  # of a step's noise. The first term left out is then too small to pass for an error of the grid.
)
_USUAL_SOLVES = 3  # in a step at that accuracy
_STANDARD_ERRORS = 2.0  # Among many nodes, some always scatter this far.
_ERROR_OVER_CHANGE = 1.5  # The error of a grid over what halving it changes: 4 / 3 at second order, and a margin.


@dataclass(frozen=True)
class GaugeCheck:
    operators: Operators
    gauges: Gauges

    @property
    def step_seconds(self) -> float:
        """What one step of a grid costs its check, by the model: three steps, of five copies of complex probes."""
        operators = self.operators
        solves = _USUAL_SOLVES if len(operators.acting) else 1
        column = operators.space.column_seconds + 2 * operators.noise.parts.entries.size * costs.FLOP_SECONDS
        return solves * (3 * costs.STEP_SECONDS + 10 * GAUGE_PROBES * column)

    def fluctuations(self, grid: TimeGrid, paths: NoisePaths, step: int, scheme: str | None = None) -> Array:
        """The probes after `step` steps, shape (unknowns, copies, probes), each less the average of its copy."""
        operators = (
            self.operators if scheme in (None, self.operators.scheme) else replace(self.operators, scheme=scheme)
        )
        system = replace(operators.on(grid), growth_rate=0.0)
        with np.errstate(over="ignore", invalid="ignore"):
            [values] = Probes(system, paths).at([system.steps.before(step)], _SERIES_ACCURACY)
        require_finite(values)
        values = values.reshape(len(values), -1, GAUGE_PROBES)
        return values - values.mean(axis=2, keepdims=True)

    def gap(self, found: Array, better: Array, relevance: Array) -> float:
        """The largest relative error of a variance in the `fluctuations` found, if the better are of twice the steps."""
        squares, wanted = self._squares(found), self._squares(better)
        variances = wanted.sum(axis=1)
        differences = (squares - wanted).sum(axis=1)
        # A gauge whose probes are all off by one factor has no scatter.
        ratios = np.divide(differences, variances, out=np.zeros_like(variances), where=variances > 0)
        inverses = self.gauges.inverse_scales(variances, relevance)
        scatter = np.linalg.norm((squares - wanted * (1 + ratios[:, None])) * inverses[:, None], axis=1)
        change = np.max(np.abs(differences) * inverses - _STANDARD_ERRORS * scatter, initial=0.0)
        return _ERROR_OVER_CHANGE * float(change)

    def distance(self, found: Array, better: Array, relevance: Array) -> float:
        """The largest relative mean square of their difference, which is what a grid lacks that leaves noise out."""
        variances, missing = (self._squares(probes).sum(axis=1) for probes in (better, better - found))
        return float(np.max(missing * self.gauges.inverse_scales(variances, relevance)))

    def _squares(self, fluctuations: Array) -> Array:
        """At each gauge for each probe, averaged over the copies."""
        columns = np.ascontiguousarray(fluctuations).reshape(len(fluctuations), -1).view(float)
        values = self.gauges.values(self.operators, columns).reshape(-1, fluctuations.shape[1], GAUGE_PROBES, 2)
        return np.einsum("gcpk,gcpk->gp", values, values) / fluctuations.shape[1]
