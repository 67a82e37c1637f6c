"""What `solve` leaves: a chaos expansion at each saved time.

The field is u = Σ_α ξ_α u_α, where ξ_α is a product of normalised Hermite polynomials of independent standard normal
variables. A realisation is that sum at values of the variables, which are drawn or read off a recorded noise.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fechaos.chaos.hermite import hermite
from fechaos.chaos.indices import IndexSet
from fechaos.chaos.variables import START
from fechaos.discrete.budget import DEFAULT_TOL
from fechaos.results.frames.local_error import WELL_OVER
from fechaos.results.frames.report import Report
from fechaos.results.frames.view import View
from fechaos.results.models.model import DegreeCut, Model
from fechaos.results.sampling.chaos_paths import ChaosPaths
from fechaos.results.sampling.recorded import recorded_increments
from fechaos.results.sampling.sampler import Paths, viewed_sums
from fechaos.results.sampling.time_modes import TimeModes
from fechaos.support.errors import InputError
from fechaos.support.types import Array


@dataclass(eq=False)
class ExpansionModel(Model):
    """Row i of each frame is the coefficient of index i + 1 of `indices`, in the `time_modes` of that saved time."""

    indices: IndexSet
    time_modes: TimeModes

    def __getstate__(self) -> dict[str, Any]:
        """Pickled without the user's functions."""
        return vars(self) | {"time_modes": self.time_modes.portable(self.times)}

    def paths(self, report: Report) -> Paths:
        return ChaosPaths(self.frames, self.times, self.indices, self.time_modes)

    def realize(
        self, position: int, view: View, increments: ArrayLike, grid: ArrayLike | None, report: Report
    ) -> Array:
        modes, frame = self.time_modes, self.frames[position]
        recorded = recorded_increments(increments, grid, modes.grids[position], modes.end, modes.kept, report.terms)
        # A random start is no part of a record, and is taken at its mean.
        recorded = np.pad(recorded, ((0, 1), (0, 0)))[np.minimum(self.indices.variables.sources, modes.kept)]
        values = np.einsum("sv,vs->v", modes.modes[position].weights, recorded)
        return next(viewed_sums(view, frame, [hermite(self.indices, values[:, None])[1 : len(frame.weights) + 1].T]))[0]

    def start_term(self, report: Report) -> int:
        """The term number under which users see the variables of a random start."""
        return max(report.terms or 0, self.time_modes.kept)

    def listed_indices(self, report: Report) -> list[list[tuple[int, int]]]:
        start = self.start_term(report)
        return [[(min(source, start), mode) for source, mode in index] for index in self.indices.as_lists()]

    def row(self, index: list[tuple[int, int]], report: Report) -> int:
        start = self.start_term(report)
        row = self.indices.position((START if term == start else term, mode) for term, mode in index)
        if row is None:
            raise InputError(
                f"The index {index} was not kept. `solution.indices` lists those that were; terms and modes count "
                "from 0. Raise `degree`, `modes` or `noises`, or lower `tol`, to keep more."
            )
        return row - 1

    def rows_by_noise(self, position: int, total: bool) -> list[Array]:
        rows, kept = len(self.frames[position].weights), self.time_modes.kept
        terms = np.minimum(self.indices.sources_of_rows()[1 : rows + 1], kept)
        counted = terms >= 0
        if not total:
            counted &= ((terms == terms[:, :1]) | (terms < 0)).all(axis=1, keepdims=True)
        row, _ = np.nonzero(counted)
        keys = np.unique(terms[counted].astype(np.int64) * rows + row)  # by noise, then by row, each pair once
        noises = kept + int(self.indices.variables.of_start.any())
        starts = np.searchsorted(keys, np.arange(noises + 1) * rows)
        return [keys[starts[noise] : starts[noise + 1]] - noise * rows for noise in range(noises)]

    def degree_cut(self, position: int, view: View, pooled: bool, report: Report) -> DegreeCut | None:
        """Takes the variance to fall by as much beyond the top degree as it fell to it."""
        frame = self.frames[position]
        degrees = self.indices.degrees[1 : len(frame.weights) + 1]
        top = int(degrees.max(initial=0))
        measured = report.errors.truncation
        if top <= 1:  # There is no fall to go by.
            return DegreeCut(top, np.array([DEFAULT_TOL if measured is None else measured[position]]))
        last, before = (view.variance(frame, np.flatnonzero(degrees == degree)) for degree in (top, top - 1))
        variances = np.array([last, before, view.variance(frame.compact)])
        last, before, whole = variances.sum(axis=1, keepdims=True) if pooled else variances
        tiny = np.finfo(float).tiny
        error = np.sqrt(last / (whole + tiny) * last / (np.maximum(before, last) + tiny))
        # The measurement knows better where an expansion ends by itself, as for data of a finite degree.
        return DegreeCut(top, error if measured is None else np.fmin(error, WELL_OVER * measured[position]))
