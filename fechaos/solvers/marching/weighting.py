"""The norm in which a march compresses its state.

In L2 alone, the compression would give up a faint node, a small component or a flux. So each unknown is also weighed
by its own variance, and the fluxes through the boundaries count as further coordinates.
"""

import numpy as np

from fechaos.discrete.gauges import Gauges
from fechaos.stepping.operators import Operators
from fechaos.support.scales import FAINT_VARIANCE
from fechaos.support.types import Array

_LEAST_WEIGHED = 1e-14  # of the largest variance: an unknown with less no longer counts as much as the others
_FLUX_WEIGHT = 0.1  # of the total variance. A flux then loses at most some ten times the total's fraction.


class Weighting:
    """For arrays whose last axis holds the unknowns of `operators`, scaled to L2.

    A solution `has_many_causes` unless it is a scalar whose variance all comes from noise that multiplies it.
    """

    def __init__(self, operators: Operators, gauges: Gauges, volume: float) -> None:
        additive = set(operators.additive.terms) - set(operators.acting.tolist())
        self.has_many_causes = bool(additive or operators.data_indices or operators.space.component_count > 1)
        # Under multipliers alone, each column costs a whole S-system.
        self._faint = _LEAST_WEIGHED if self.has_many_causes else FAINT_VARIANCE
        fluxes = gauges.fluxes.toarray() if operators.vectors is None else gauges.fluxes @ operators.vectors
        self._fluxes = fluxes / operators.space.root_volumes[:, 0]
        self._flux_floors = gauges.floors[gauges.nodes.stop :] / volume  # The average variance stands for the largest.

    def of_unknowns(self, rows: Array) -> Array:
        """Weights under which each unknown has a variance of its own beside its part of the total, as large as that."""
        variances = np.einsum("ri,ri->i", rows, rows)
        if not variances.max(initial=0.0) > np.finfo(float).tiny / _LEAST_WEIGHED:
            return np.ones(len(variances))
        return np.sqrt(1 + variances.mean() / (variances + self._faint * variances.max()))

    def weighted(self, expansion: Array) -> tuple[Array, Array]:
        """An expansion, which may be overwritten, with the fluxes appended; and the weights of its unknowns."""
        rows = expansion.reshape(-1, expansion.shape[2])[1:]
        weights = self.of_unknowns(rows)
        total = np.vdot(rows, rows)
        fluxes = expansion @ self._fluxes.T
        expansion *= weights
        if not fluxes.size or not total > np.finfo(float).tiny / _LEAST_WEIGHED:
            return expansion, weights
        variances = np.sum(fluxes.reshape(len(rows) + 1, -1)[1:] ** 2, axis=0)
        fluxes *= np.sqrt(_FLUX_WEIGHT / np.maximum(variances / total, self._flux_floors))
        return np.concatenate([expansion, fluxes], axis=2), weights
