"""A chaos expansion at each saved time, as a source of statistics.

The field is u = Σ_α ξ_α u_α, where ξ_α is a product of normalised Hermite polynomials of independent standard normal
variables. A realisation is that sum at values of the variables, which are drawn or read off a recorded noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fechaos.chaos.hermite import hermite
from fechaos.chaos.indices import IndexSet
from fechaos.chaos.variables import START
from fechaos.discrete.budget import DEFAULT_TOL
from fechaos.results.frames.frame import Frame
from fechaos.results.frames.local_error import WELL_OVER
from fechaos.results.frames.view import View
from fechaos.results.models.source import MomentSource, Sampler
from fechaos.results.sampling.joint_law import JointLaw
from fechaos.results.sampling.path_law import PathLaw
from fechaos.results.sampling.recorded import recorded_increments
from fechaos.results.sampling.time_modes import Variables
from fechaos.results.statistics.tails import DegreeCut
from fechaos.support.chunks import CHUNK, chunks
from fechaos.support.errors import InputError
from fechaos.support.streams import Stream
from fechaos.support.types import Array

HELD_NUMBERS = 4 * CHUNK  # An array that spares repeated work is worth the room of a few temporaries.
# Up to this many variables of a term over all saved times, drawing them jointly at each takes about as long as
# drawing paths once, or less.
_JOINT_VARIABLES = 128


@dataclass(eq=False)
class ExpansionSource(MomentSource):
    """Row i of each frame is the coefficient of index i + 1 of `indices`, in the `variables` of that saved time."""

    indices: IndexSet
    variables: Variables

    @property
    def terms(self) -> Array:
        """The term that each variable belongs to."""
        return self.indices.variables.sources

    @property
    def start_label(self) -> int:
        """The term number under which users see the variables of a random start."""
        return max(self.report.terms or 0, self.variables.kept)

    @cached_property
    def law(self) -> JointLaw | PathLaw:
        """Draws the variables of the noises. They come before those of a random start."""
        terms = self.terms[self.terms < self.variables.kept]
        expansions = len(self.variables.expansions()[0])
        joint_size = expansions * np.bincount(terms).max(initial=0)
        if self.variables.noises is None or expansions == 1 or joint_size <= _JOINT_VARIABLES:
            return JointLaw(self.variables, terms, self.times)
        return PathLaw(self.variables, terms, self.times)

    @property
    def start_variables(self) -> int:
        """How many variables belong to a random start."""
        return int(np.count_nonzero(self.terms >= self.variables.kept))

    def draw(self, position: int, count: int, seed: int, width: int) -> Iterator[Array]:
        """Chunks (variables, samples). A random start has the same values at every saved time."""
        generator = np.random.default_rng([seed, Stream.RANDOM_START])
        for values in self.law.draw(position, count, seed, width):
            yield np.vstack([values, generator.standard_normal((values.shape[1], self.start_variables)).T])

    def __getstate__(self) -> dict[str, Any]:
        """Pickled without the user's functions, and without what was drawn."""
        state = vars(self) | {"variables": self.variables.portable(self.times)}
        state.pop("law", None)
        return state

    def degree_cut(self, position: int, view: View, pooled: bool) -> DegreeCut | None:
        """Takes the variance to fall by as much beyond the top degree as it fell to it."""
        frame = self.frames[position]
        degrees = self.indices.degrees[1 : len(frame.weights) + 1]
        top = int(degrees.max(initial=0))
        measured = self.report.errors.truncation
        if top <= 1:  # There is no fall to go by.
            return DegreeCut(top, np.array([DEFAULT_TOL if measured is None else measured[position]]))
        last, before = (view.variance(frame, np.flatnonzero(degrees == degree)) for degree in (top, top - 1))
        variances = np.array([last, before, view.variance(frame.compact)])
        last, before, whole = variances.sum(axis=1, keepdims=True) if pooled else variances
        tiny = np.finfo(float).tiny
        error = np.sqrt(last / (whole + tiny) * last / (np.maximum(before, last) + tiny))
        # The measurement knows better where an expansion ends by itself, as for data of a finite degree.
        return DegreeCut(top, error if measured is None else np.fmin(error, WELL_OVER * measured[position]))

    def row(self, index: list[tuple[int, int]]) -> int:
        row = self.indices.position((START if term == self.start_label else term, mode) for term, mode in index)
        if row is None:
            raise InputError(
                f"The index {index} was not kept. `solution.indices` lists those that were; terms and modes count "
                "from 0. Raise `degree`, `modes` or `noises`, or lower `tol`, to keep more."
            )
        return row

    def rows_by_noise(self, position: int, total: bool) -> list[Array]:
        rows = len(self.frames[position].weights)
        terms = np.minimum(self.indices.sources_of_rows()[1 : rows + 1], self.variables.kept)
        counted = terms >= 0
        if not total:
            counted &= ((terms == terms[:, :1]) | (terms < 0)).all(axis=1, keepdims=True)
        row, _ = np.nonzero(counted)
        keys = np.unique(terms[counted].astype(np.int64) * rows + row)  # by noise, then by row, each pair once
        noises = self.variables.kept + (1 if self.start_variables else 0)
        starts = np.searchsorted(keys, np.arange(noises + 1) * rows)
        return [keys[starts[noise] : starts[noise + 1]] - noise * rows for noise in range(noises)]

    def realize(self, position: int, view: View, increments: ArrayLike, grid: ArrayLike | None) -> Array:
        variables = self.variables
        recorded = recorded_increments(
            increments, grid, variables.grids[position], variables.end, variables.kept, self.report.terms
        )
        # A random start is no part of a record, and is taken at its mean.
        silent = np.zeros((1, recorded.shape[1]))
        values = variables.of_path(position, np.minimum(self.terms, variables.kept), np.vstack([recorded, silent]))
        frame = self.frames[position]
        sampled = Frame(frame.mean, self._combined(frame.weights, values[:, None]), frame.vectors)
        return next(_realisations(view.of_frame(sampled)))[0]

    def sampler(self, position: int, count: int, seed: int) -> Sampler:
        frame = self.frames[position]
        if not len(frame.weights):
            still = Frame(frame.mean, np.zeros((1, frame.weights.shape[1])), frame.vectors)
            return lambda view: iter([np.broadcast_to(view.of_frame(still).mean, (count, view.size))])

        def combinations(weights: Array) -> Iterator[Array]:
            width = max(len(self.indices), weights.shape[1])
            return (self._combined(weights, values) for values in self.draw(position, count, seed, width))

        if frame.vectors is not None and count * frame.weights.shape[1] <= HELD_NUMBERS:
            # Samples in the subspace are small: draw them once for all views.
            sampled = Frame(frame.mean, np.vstack(list(combinations(frame.weights))), frame.vectors)
            return lambda view: _realisations(view.of_frame(sampled))

        def draw(view: View) -> Iterator[Array]:
            view_first = isinstance(view.pick, slice) or view.size * len(frame.weights) <= HELD_NUMBERS
            expanded = view.of_frame(frame) if view_first else frame
            for weights in combinations(expanded.weights):
                sampled = Frame(expanded.mean, weights, expanded.vectors)
                yield from _realisations(sampled if view_first else view.of_frame(sampled))

        return draw

    def _combined(self, weights: Array, values: Array) -> Array:
        """Σ_α ξ_α weights_α, with a row for each column of `values` of the variables."""
        if not len(weights):
            return np.zeros((values.shape[1], weights.shape[1]))
        return hermite(self.indices, values)[1 : len(weights) + 1].T @ weights


def _realisations(sampled: Frame) -> Iterator[Array]:
    """The mean plus each row, in chunks."""
    for part in chunks(len(sampled.weights), len(sampled.mean)):
        if sampled.vectors is None:
            yield sampled.weights[part] + sampled.mean
        else:
            # Column-major, as quantiles sort them.
            fields = sampled.vectors @ sampled.weights[part].T
            fields += sampled.mean[:, None]
            yield fields.T
