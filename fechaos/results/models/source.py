"""The one interface through which every statistic, plot and export reads a solution, whichever solver made it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import skfem
from numpy.typing import ArrayLike

from fechaos.mesh.locator import Locator
from fechaos.results.frames.frame import Frame
from fechaos.results.frames.report import Report
from fechaos.results.frames.view import View
from fechaos.results.models.fields import NoiseFields
from fechaos.results.models.model import DegreeCut, Model
from fechaos.results.sampling.sampler import Sampler, gathered, room_for
from fechaos.support.errors import InputError
from fechaos.support.types import Array

SAMPLES = 10_000  # by default behind a sampled statistic: a probability is then right to 0.005 or better


@dataclass(eq=False)
class Source:
    """A random field at saved times: a solver's `model`, plus what any noise `fields` add.

    It gives `frames` for the moments at one time, `paths` through the times, and the `covariance_in_time`.
    A `position` is the number of a saved time, from 0.
    """

    basis: skfem.CellBasis
    report: Report
    model: Model
    fields: NoiseFields | None = None
    frames: Sequence[Frame] = field(init=False)

    def __post_init__(self) -> None:
        self.frames = self.model.frames if self.fields is None else self.fields.joined(self.model.frames)

    def __getstate__(self) -> dict[str, Any]:
        """Pickled without what was drawn."""
        return {name: value for name, value in vars(self).items() if name != "sampler"}

    @property
    def times(self) -> Array:
        return self.model.times

    @cached_property
    def locator(self) -> Locator:
        """Finds the cells of points."""
        return Locator(self.basis)

    @cached_property
    def sampler(self) -> Sampler:
        """Gives the paths at one saved time in chunks, for statistics that need not hold them all."""
        parts = [] if self.fields is None else self.fields.parts
        return Sampler(self.frames, [self.model.paths(self.report), *(part.paths() for part in parts)])

    def paths(self, view: View, positions: Sequence[int], count: int, seed: int) -> Array:
        """In the shape (positions, count, values). One seed gives the same paths at every saved time."""
        draws = [self.sampler.at(position, count, seed) for position in positions]
        paths = room_for(len(draws) * count, view.size).reshape(len(draws), count, view.size)
        for draw, samples in zip(draws, paths, strict=True):
            gathered(draw(view), samples)
        return paths

    def covariance_in_time(self, view: View, start: float, times: Array) -> Array:
        """Of each value at the time `start` with itself at other `times`, in the shape (times, values).

        Where the model has no closed form, the variances come from the frames and only the correlation from paths.
        """
        if (exact := self.model.covariance_in_time(view, start, times)) is not None:
            return exact
        positions = [self.model.position(t) for t in (start, *times)]
        frames = [self.frames[position] for position in positions]
        deviations = self.paths(view, positions, SAMPLES, 0) - np.array([view.mean(frame) for frame in frames])[:, None]
        sizes = np.sqrt([view.variance(frame.compact) for frame in frames])
        lengths = np.linalg.norm(deviations, axis=1)
        deviations *= (sizes / np.where(lengths > 0, lengths, np.inf))[:, None]
        return np.einsum("pv,tpv->tv", deviations[0], deviations[1:])

    def realize(self, position: int, view: View, increments: ArrayLike, grid: ArrayLike | None) -> Array:
        """The values for a recorded noise."""
        added = self._model_for("realize").realize(position, view, increments, grid, self.report)
        return view.mean(self.frames[position]) + added

    def indices(self) -> list[list[tuple[int, int]]]:
        return self._model_for("indices").listed_indices(self.report)

    def row(self, index: list[tuple[int, int]]) -> int:
        """The row of the frames that holds the coefficient of an index other than the mean."""
        return self._model_for("coefficient").row(index, self.report)

    def rows_by_noise(self, position: int, total: bool) -> list[Array]:
        """For each term, the rows of a frame that depend on it alone, or with `total` at all."""
        if self.fields is None:
            return self.model.rows_by_noise(position, total)
        by_noise = self.model.rows_by_noise(position, total=True)
        return self.fields.rows_by_term(position, by_noise, len(self.model.frames[position].weights), total)

    def degree_cut(self, position: int, view: View, pooled: bool) -> DegreeCut | None:
        """See `Model`. The paths of a closed second moment are stepped, and have no degree."""
        if self.fields is not None and self.fields.is_closed:
            return None
        return self.model.degree_cut(position, view, pooled, self.report)

    def _model_for(self, name: str) -> Model:
        if self.fields is not None:
            raise InputError(
                f"`{name}` needs one noise in time for each term, and a term with space has a whole field of them. "
                "For this, state the field by the terms of fechaos.karhunen_loeve."
            )
        return self.model
