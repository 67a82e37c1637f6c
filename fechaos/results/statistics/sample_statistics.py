"""Quantiles and exceedance from samples, piece by piece, so that all the samples of a field are never held."""

from collections.abc import Iterable
from typing import Literal

import numpy as np

from fechaos.results.frames.view import View
from fechaos.results.models.source import Sampler
from fechaos.support.chunks import CHUNK, chunks
from fechaos.support.limits import require_few
from fechaos.support.ram import require_memory
from fechaos.support.types import Array

SORTED_AT_ONCE = 4 * CHUNK  # numbers. Each piece of a field may draw its variables anew, so pieces are large.


def sampled_quantiles(draw: Sampler, view: View, count: int, q: Array) -> Array:
    """The quantiles of the `count` samples of `draw`, in the shape (*q.shape, quantities)."""
    quantiles = np.empty((*q.shape, view.size))
    room = room_for(count, min(view.size, max(1, SORTED_AT_ONCE // count)), order="F")
    for part in chunks(view.size, count, SORTED_AT_ONCE):
        samples = gathered(draw(view.part(part)), room[:, : part.stop - part.start])
        samples.sort(axis=0)
        quantiles[..., part] = _between_ranks(samples, q * (count - 1))
    return quantiles


def sampled_exceedance(draw: Sampler, view: View, count: int, levels: Array) -> Array:
    """The fraction of the `count` samples of `draw` above each level, in the shape (*levels.shape, quantities)."""
    require_few("sampled count", count, "count")
    require_few("sampled level", levels.size, "level")
    above = np.zeros((*levels.shape, view.size))
    for part in chunks(view.size, count, SORTED_AT_ONCE):
        for samples in draw(view.part(part)):
            for which, value in np.ndenumerate(levels):
                above[which][part] += np.count_nonzero(samples > value, axis=0)
    return above / count


def room_for(rows: int, columns: int, order: Literal["C", "F"] = "C") -> Array:
    """An empty array, or a `MemoryLimitError` if it would not fit."""
    if rows * columns > SORTED_AT_ONCE:
        remedy = "Lower the count, or look at fewer places with `at`."
        require_memory(8.0 * rows * columns, f"{rows:,} by {columns:,} values", remedy)
    return np.empty((rows, columns), order=order)


def gathered(blocks: Iterable[Array], samples: Array) -> Array:
    """`samples`, filled with the rows of one block after another."""
    start = 0
    for block in blocks:
        samples[start : start + len(block)] = block
        start += len(block)
    return samples


def _between_ranks(ordered: Array, ranks: Array) -> Array:
    """As `np.quantile`, for sorted columns. Sorting in place is quicker than its partition, and needs no copy."""
    below = ordered[np.floor(ranks).astype(int)]
    above = ordered[np.ceil(ranks).astype(int)]
    return below + np.asarray(ranks % 1)[..., None] * (above - below)
