"""The one sampler. A solution is its mean plus independent parts, each of which has `Paths` through the saved times.

A path has a state at each saved time, which depends only on the seed and on the path's number. The latest states are
kept, so that a further statistic, or the next saved time, need not draw them again.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Literal

import numpy as np

from fechaos.results.frames.frame import Frame
from fechaos.results.frames.view import View
from fechaos.support.chunks import CHUNK, chunks
from fechaos.support.errors import InputError
from fechaos.support.ram import require_memory
from fechaos.support.types import Array

HELD_NUMBERS = 4 * CHUNK  # An array that spares repeated work is worth the room of a few temporaries.
_KEPT_NUMBERS = 8 * CHUNK  # 270 MB of states for each part
_LONGEST_SECONDS = 900.0  # by the cost model, for one request

#: From a view to its samples, in chunks (samples, values) of bounded size. Each call gives the same realisations.
Draw = Callable[[View], Iterator[Array]]


class Paths(ABC):
    """One part of a solution, whose covariance at each saved time is that of its `frames`."""

    frames: Sequence[Frame]
    depends_on_count = False  # whether a path changes with the number that are drawn

    @abstractmethod
    def width(self, position: int) -> int:
        """The numbers in the state of one path at a saved time."""

    @abstractmethod
    def states(self, positions: list[int], count: int, seed: int, kept: dict[int, Array]) -> Iterator[Sequence[Array]]:
        """Batch after batch of at least `count` paths, with an array (paths, width) for each of the rising `positions`.

        They may go on from the states that are `kept` for other saved times.
        """

    @abstractmethod
    def deviations(self, position: int, states: Iterable[Array], view: View) -> Iterator[Array]:
        """What some paths add to the mean of the view, in chunks (paths, values)."""

    def companions(self, position: int, kept: dict[int, Array]) -> Sequence[int]:
        """The other saved times that are worth drawing with this one, the likeliest to be wanted first."""
        return ()


class SteppedPaths(Paths):
    """Paths that are stepped from time 0, and so pass through all earlier saved times."""

    def companions(self, position: int, kept: dict[int, Array]) -> Sequence[int]:
        # A second time of the same paths suggests a sweep through the later ones.
        is_sweep = position > 0 and any(kept)
        return range(position + 1, len(self.frames)) if is_sweep else range(position - 1, 0, -1)


class Sampler:
    """For a solution with these `frames`, which is the sum of the `parts`."""

    def __init__(self, frames: Sequence[Frame], parts: Sequence[Paths]) -> None:
        self._frames = frames
        self._parts = parts
        self._kept: dict[Paths, tuple[int, dict[int, Array]]] = {}  # the seed, and the states by saved time

    def at(self, position: int, count: int, seed: int) -> Draw:
        frame = self._frames[position]
        parts = [paths for paths in self._parts if len(paths.frames[position].weights)]

        def draw(view: View) -> Iterator[Array]:
            mean = view.mean(frame)
            added = [paths.deviations(position, self._states(paths, position, count, seed), view) for paths in parts]
            if not added:
                yield np.broadcast_to(mean, (count, view.size))
            elif len(added) == 1:
                yield from (values + mean for values in added[0])
            else:
                yield sum((gathered(blocks, room_for(count, view.size)) for blocks in added), mean)

        return draw

    def _states(self, paths: Paths, position: int, count: int, seed: int) -> Iterator[Array]:
        kept_seed, held = self._kept.get(paths, (seed, {}))
        held = held if kept_seed == seed and not paths.depends_on_count else {}
        kept = {known: states for known, states in held.items() if len(states) >= count}
        if position not in kept:
            wanted = [position, *paths.companions(position, kept)]
            sizes = count * np.cumsum([paths.width(known) for known in wanted])
            fitting = sorted(wanted[: np.count_nonzero(sizes <= _KEPT_NUMBERS)])
            if not fitting:
                return _first((batch[0] for batch in paths.states([position], count, seed, kept)), count)
            by_time = zip(*paths.states(fitting, count, seed, kept), strict=True)
            kept = {known: np.concatenate(batches) for known, batches in zip(fitting, by_time, strict=True)}
            held = {known: states for known, states in held.items() if known not in kept} | kept
            while len(held) > len(kept) and sum(states.size for states in held.values()) > _KEPT_NUMBERS:
                del held[next(iter(held))]
            self._kept[paths] = seed, held
        return _first([kept[position]], count)


def _first(batches: Iterable[Array], count: int) -> Iterator[Array]:
    for batch in batches:
        yield batch[:count]
        count -= len(batch)


def require_time(count: int, seconds: float, steps: int, unknowns: int) -> None:
    """Refuse `count` paths, if by the cost model they take too many `seconds`."""
    if seconds > _LONGEST_SECONDS:
        fewer = max(float(f"{0.9 * count * _LONGEST_SECONDS / seconds:.1e}"), 1.0)
        raise InputError(
            f"{count:,} paths of {steps:,} steps on {unknowns:,} unknowns would take about {seconds / 60:,.0f} "
            f"minutes. Lower count to {fewer:,.0f} and pool the samples of several seeds, or use a coarser mesh."
        )


def room_for(rows: int, columns: int, order: Literal["C", "F"] = "C") -> Array:
    """An empty array, or a `MemoryLimitError` if it would not fit."""
    if rows * columns > HELD_NUMBERS:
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


def viewed_sums(view: View, frame: Frame, factors: Iterable[Array]) -> Iterator[Array]:
    """The view of sums of a frame's rows. Each row of the `factors` gives one sum."""
    if frame.vectors is not None:
        yield from viewed_rows(view, frame.vectors, (block @ frame.weights for block in factors))
        return
    view_first = isinstance(view.pick, slice) or view.size * len(frame.weights) <= HELD_NUMBERS
    rows = view.of_rows(frame.weights) if view_first else frame.weights
    for block in factors:
        for part in chunks(len(block), max(rows.shape[1], view.size)):
            yield block[part] @ rows if view_first else view.of_rows(block[part] @ rows)


def viewed_rows(view: View, vectors: Array, rows: Iterable[Array]) -> Iterator[Array]:
    """The view of rows that combine the `vectors` of a subspace. It is column-major, as quantiles sort it."""
    viewed = view.of_rows(vectors.T).T
    for block in rows:
        yield from ((viewed @ block[part].T).T for part in chunks(len(block), view.size))


def viewed_unknowns(view: View, order: Array, dofs: int, rows: Iterable[Array]) -> Iterator[Array]:
    """The view of rows over the degrees of freedom `order`."""
    for block in rows:
        for part in chunks(len(block), max(dofs, view.size)):
            fields = np.zeros((part.stop - part.start, dofs))
            fields[:, order] = block[part]
            yield view.of_rows(fields)
