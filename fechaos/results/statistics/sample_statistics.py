"""Quantiles and exceedance from samples, piece by piece, so that all the samples of a field are never held."""

import numpy as np

from fechaos.results.frames.view import View
from fechaos.results.sampling.sampler import HELD_NUMBERS, Draw, gathered, room_for
from fechaos.support.chunks import chunks
from fechaos.support.limits import require_few
from fechaos.support.types import Array


def sampled_quantiles(draw: Draw, view: View, count: int, q: Array) -> Array:
    """The quantiles of the `count` samples of `draw`, in the shape (*q.shape, quantities)."""
    quantiles = np.empty((*q.shape, view.size))
    room = room_for(count, min(view.size, max(1, HELD_NUMBERS // count)), order="F")
    for part in chunks(view.size, count, HELD_NUMBERS):
        samples = gathered(draw(view.part(part)), room[:, : part.stop - part.start])
        samples.sort(axis=0)
        quantiles[..., part] = _between_ranks(samples, q * (count - 1))
    return quantiles


def sampled_exceedance(draw: Draw, view: View, count: int, levels: Array) -> Array:
    """The fraction of the `count` samples of `draw` above each level, in the shape (*levels.shape, quantities)."""
    require_few("sampled count", count, "count")
    require_few("sampled level", levels.size, "level")
    above = np.zeros((*levels.shape, view.size))
    for part in chunks(view.size, count, HELD_NUMBERS):
        for samples in draw(view.part(part)):
            for which, value in np.ndenumerate(levels):
                above[which][part] += np.count_nonzero(samples > value, axis=0)
    return above / count


def _between_ranks(ordered: Array, ranks: Array) -> Array:
    """As `np.quantile`, for sorted columns. Sorting in place is quicker than its partition, and needs no copy."""
    below = ordered[np.floor(ranks).astype(int)]
    above = ordered[np.ceil(ranks).astype(int)]
    return below + np.asarray(ranks % 1)[..., None] * (above - below)
