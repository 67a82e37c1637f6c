"""Draws the variables of many saved times by drawing each noise's path, at a cost linear in their number.

`shared_path` has the mathematics. Each term has a random stream for its path, and one more for each saved time's
private normals, so a sample depends only on the seed and on its number.
"""

from collections.abc import Iterator

import numpy as np

from fechaos.results.sampling.shared_path import SharedPath, loadings
from fechaos.results.sampling.time_modes import Variables
from fechaos.support.chunks import CHUNK, chunks
from fechaos.support.types import Array

_BLOCK = 128  # paths drawn at once: enough for matrix products to be quick, and few enough for `sample(1)`
_KEPT_NUMBERS = 8 * CHUNK  # 270 MB of the latest variables, which spare other saved times from drawing the paths again


class PathLaw:
    """The variables, which belong to `terms`, of all the saved `times`."""

    def __init__(self, variables: Variables, terms: Array, times: Array) -> None:
        self._path = SharedPath(variables, times)
        self._terms = terms
        self._positions, self._expansion = variables.expansions()
        self._kept_seed: int | None = None
        self._kept: dict[int, Array] = {}  # (variables, samples) by expansion

    def draw(self, position: int, count: int, seed: int, width: int) -> Iterator[Array]:
        """Chunks (variables, samples), small enough for the caller to hold `width` numbers for each sample."""
        expansion = int(self._expansion[position])
        if count * len(self._terms) <= _KEPT_NUMBERS:
            blocks = iter([self._all_at_once(expansion, count, seed)])
        else:
            blocks = (block[0] for _, block in self._blocks(range(expansion, expansion + 1), count, seed))
        for block in blocks:
            for part in chunks(block.shape[1], width):
                yield block[:, part]

    def _all_at_once(self, expansion: int, count: int, seed: int) -> Array:
        kept = self._kept if seed == self._kept_seed else {}
        kept_count = max((values.shape[1] for values in kept.values()), default=0)
        if expansion in kept and count <= kept_count:
            return kept[expansion][:, :count]
        drawn = max(count, kept_count)
        # A second saved time with the same seed suggests a sweep through them all.
        sweep = bool(kept) and expansion not in kept
        room = max(1, _KEPT_NUMBERS // (len(self._terms) * (drawn + len(self._path.grid)))) if sweep else 1
        first = expansion - expansion % room
        expansions = range(first, min(first + room, len(self._positions)))
        values = np.empty((len(expansions), len(self._terms), drawn))
        for part, block in self._blocks(expansions, drawn, seed):
            values[:, :, part] = block
        self._kept_seed = seed
        self._kept = dict(zip(expansions, values, strict=True))
        return values[expansion - first, :, :count]

    def _blocks(self, expansions: range, count: int, seed: int) -> Iterator[tuple[slice, Array]]:
        """One run of samples after another, with their variables in the shape (expansions, variables, samples)."""
        by_term = self._draws_by_term(expansions, seed)
        for part in chunks(count, 1, _BLOCK):
            block = np.empty((len(expansions), len(self._terms), _BLOCK))
            for own, draws in by_term:
                block[:, own] = draws.next_block()
            yield part, block[:, :, : part.stop - part.start]

    def _draws_by_term(self, expansions: range, seed: int) -> list[tuple[Array, "_TermDraws"]]:
        averages = [self._path.averages(self._positions[expansion]) for expansion in expansions]
        by_term = []
        for term in np.unique(self._terms).tolist():
            own = np.flatnonzero(self._terms == term)
            own_averages = [average[:, own] for average in averages]
            by_term.append((own, _TermDraws(self._path, term, expansions, own_averages, seed)))
        return by_term


class _TermDraws:
    """One term's variables in some expansions, block after block."""

    def __init__(self, path: SharedPath, term: int, expansions: range, averages: list[Array], seed: int) -> None:
        self._increments = path.increments(term)
        found = loadings(self._increments, averages)
        self._shared = np.hstack([each.shared for each in found])
        self._private = np.array([each.private for each in found])
        self._path_stream = _stream(seed, term)
        self._private_streams = [_stream(seed, term, expansion) for expansion in expansions]

    def next_block(self) -> Array:
        """The shape is (expansions, the term's variables, samples)."""
        size = self._private.shape[1]
        shared = self._shared.T @ self._increments.sample(self._path_stream, _BLOCK)
        normals = np.array([stream.standard_normal((size, _BLOCK)) for stream in self._private_streams])
        return shared.reshape(-1, size, _BLOCK) + self._private @ normals


def _stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
