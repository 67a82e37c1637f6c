"""What an index set misses at single nodes and fluxes, and which of them to mend first."""

from dataclasses import dataclass

import numpy as np

from fechaos.discrete.gauges import Gauges
from fechaos.support.types import Array

_FOCUSED = 24  # gauges at most. They stand for the others, which are mostly their neighbours.
_NEARLY_WORST = 0.5  # of the worst error: gauges above this would be the next to fail


@dataclass(frozen=True)
class GaugeErrors:
    """For each saved time of a stage, the fraction of its own variance that the `worst` gauge and the worst node lack.

    The focus is on the gauges `chosen`, at the saved time in `position`. Their variances times `weights` add up to 1.
    """

    worst: Array
    at_nodes: Array
    position: int
    chosen: Array
    weights: Array

    @classmethod
    def of(cls, gauges: Gauges, kept: Array, missing: Array, relevance: Array) -> "GaugeErrors":
        """From the variances that are `kept` and `missing`, with a row for each saved time."""
        inverses = np.array([gauges.inverse_scales(*pair) for pair in zip(kept + missing, relevance, strict=True)])
        errors = missing * inverses
        position = int(errors.max(axis=1).argmax())
        ranked = np.argsort(-errors[position])
        bad = ranked[errors[position, ranked] >= _NEARLY_WORST * errors.max()]
        chosen = bad[np.unique(np.linspace(0, len(bad) - 1, _FOCUSED).astype(int))]
        weights = inverses[position, chosen] / len(chosen)
        return cls(errors.max(axis=1), errors[:, gauges.nodes].max(axis=1), position, chosen, weights)
