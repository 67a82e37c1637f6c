"""Paths of a chaos expansion: its sum at drawn values of the variables. They solve no equation."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from fechaos.chaos.hermite import hermite
from fechaos.chaos.indices import IndexSet
from fechaos.results.frames.frame import Frame
from fechaos.results.frames.view import View
from fechaos.results.sampling.joint_law import JointLaw
from fechaos.results.sampling.path_law import PathLaw
from fechaos.results.sampling.sampler import Paths, viewed_rows, viewed_sums
from fechaos.results.sampling.time_modes import TimeModes
from fechaos.support.chunks import chunks
from fechaos.support.streams import Stream
from fechaos.support.types import Array

# Up to this many variables of a term over all saved times, drawing them jointly at each takes about as long as
# drawing paths once, or less.
_JOINT_VARIABLES = 128


class ChaosPaths(Paths):
    """A state has the values of the variables. In a subspace it has the sum itself, which then serves every view."""

    def __init__(self, frames: Sequence[Frame], times: Array, indices: IndexSet, time_modes: TimeModes) -> None:
        self.frames = frames
        self._times = times
        self._indices = indices
        self._time_modes = time_modes

    @cached_property
    def _law(self) -> JointLaw | PathLaw:
        """Draws the variables of the noises."""
        variables, time_modes = self._indices.variables, self._time_modes
        terms, expansions = variables.sources[~variables.of_start], len(time_modes.expansions()[0])
        is_small = expansions == 1 or expansions * np.bincount(terms).max(initial=0) <= _JOINT_VARIABLES
        return (JointLaw if time_modes.noises is None or is_small else PathLaw)(time_modes, terms, self._times)

    def width(self, position: int) -> int:
        frame = self.frames[position]
        return len(self._indices.variables) if frame.vectors is None else frame.weights.shape[1]

    def companions(self, position: int, kept: dict[int, Array]) -> Sequence[int]:
        """Drawing a path anew for each saved time of a sweep would be slow, so as many follow as went before."""
        return range(position + 1, min(position + len(kept), len(self.frames)))

    def states(self, positions: list[int], count: int, seed: int, kept: dict[int, Array]) -> Iterator[Sequence[Array]]:
        variables = self._indices.variables
        generator = np.random.default_rng([seed, Stream.RANDOM_START])
        for by_time in self._law.draw(positions, count, seed, len(variables)):
            start = generator.standard_normal((by_time.shape[2], np.count_nonzero(variables.of_start)))
            yield [
                self._state(self.frames[position], np.hstack([values.T, start]))
                for position, values in zip(positions, by_time, strict=True)
            ]

    def deviations(self, position: int, states: Iterable[Array], view: View) -> Iterator[Array]:
        frame = self.frames[position]
        if frame.vectors is not None:
            return viewed_rows(view, frame.vectors, states)
        return viewed_sums(view, frame, self._polynomials(frame, states))

    def _state(self, frame: Frame, values: Array) -> Array:
        if frame.vectors is None:
            return values
        return np.vstack([block @ frame.weights for block in self._polynomials(frame, [values])])

    def _polynomials(self, frame: Frame, states: Iterable[Array]) -> Iterator[Array]:
        """The ξ_α of the frame's rows, in chunks (paths, rows)."""
        for values in states:
            for part in chunks(len(values), len(self._indices)):
                yield hermite(self._indices, np.ascontiguousarray(values[part].T))[1 : len(frame.weights) + 1].T
