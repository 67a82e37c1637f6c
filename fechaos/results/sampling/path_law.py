"""Draws the variables of many saved times by drawing each noise's path, at a cost linear in their number.

`shared_path` has the mathematics. Each term has a random stream for its path, and one more for each saved time's
private normals, so a sample depends only on the seed and on its number.
"""

from collections.abc import Iterator

import numpy as np

from fechaos.results.sampling.shared_path import SharedPath, loadings
from fechaos.results.sampling.time_modes import TimeModes
from fechaos.support.chunks import chunks
from fechaos.support.types import Array

_BLOCK = 128  # paths drawn at once: enough for matrix products to be quick, and few enough for `sample(1)`


class PathLaw:
    """The variables, which belong to `terms`, of all the saved `times`. Those of a random start come after."""

    def __init__(self, time_modes: TimeModes, terms: Array, times: Array) -> None:
        self._path = SharedPath(time_modes, times)
        self._terms = terms
        _, self._expansion = time_modes.expansions()

    def draw(self, positions: list[int], count: int, seed: int, width: int) -> Iterator[Array]:
        """As `JointLaw.draw` does."""
        expansions, terms = self._expansion[positions].tolist(), self._terms
        averages = [self._path.averages(position)[:, : len(terms)] for position in positions]
        by_term = {
            term: _TermDraws(self._path, term, expansions, [weights[:, terms == term] for weights in averages], seed)
            for term in np.unique(terms).tolist()
        }
        for part in chunks(count, 1, _BLOCK):
            block = np.empty((len(positions), len(terms), _BLOCK))
            for term, draws in by_term.items():
                block[:, terms == term] = draws.next_block()
            yield block[:, :, : part.stop - part.start]


class _TermDraws:
    """One term's variables in some expansions, block after block."""

    def __init__(self, path: SharedPath, term: int, expansions: list[int], averages: list[Array], seed: int) -> None:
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
