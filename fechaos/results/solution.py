"""The result of `solve`: a chaos expansion at each saved time."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import skfem

from fechaos.chaos.hermite import hermite
from fechaos.chaos.indices import IndexSet
from fechaos.fem.triple import Triple
from fechaos.io.hdf5.store import Store
from fechaos.results.base import BaseSolution, Sampler
from fechaos.results.frame import Frame
from fechaos.results.recorded import recorded_increments
from fechaos.results.report import Report
from fechaos.results.storage import Packed, Parts
from fechaos.results.summary import closing_lines, opening_lines, share_lines
from fechaos.results.variables import JointLaw, Variables
from fechaos.results.view import View
from fechaos.support.chunks import CHUNK, chunks
from fechaos.support.errors import InputError
from fechaos.support.types import Array


class Solution(BaseSolution):
    """The solution of a stochastic PDE, with its statistics. `t` is a saved time, by default the last.

    Fields are arrays over all degrees of freedom of `basis`. `solve` and `load_solution` make these objects.
    """

    _kind = "expansion"

    def __init__(
        self,
        basis: skfem.CellBasis,
        times: Any,
        frames: Sequence[Frame],
        indices: IndexSet,
        variables: Variables,
        report: Report,
        triple: Triple | None = None,
    ) -> None:
        super().__init__(basis, times, frames, report, triple)
        self._index_set = indices
        self._variables = variables

    @property
    def indices(self) -> list[list[tuple[int, int]]]:
        """The kept indices by rising degree, each a list of pairs (term, mode). The first is [], the mean."""
        return self._index_set.as_lists()

    @property
    def step_times(self) -> Array:
        """The times between which the run stepped."""
        return np.array(self._variables.step_times)

    def __str__(self) -> str:
        frame, degrees = self._frames[-1], self._index_set.degrees
        norms = self._squared_norms(frame, "L2")
        by_degree = np.bincount(degrees[1 : len(norms) + 1], norms, minlength=degrees.max() + 1)[1:]
        by_noise = np.array([norms[rows].sum() for rows in self._rows_by_noise(len(norms), total=False)])
        return "\n".join(
            [
                *opening_lines(self._basis, self._times, len(self._variables.step_times) - 1, self._report),
                f"  chaos: {len(degrees):,} coefficients up to degree {degrees.max()}, "
                f"in {len(self._terms):,} variables ({self._report.time_basis} modes)",
                f"  total variance at t = {self._times[-1]:g}: {norms.sum():.6g}",
                *share_lines(by_degree, by_noise, self._report.noise_names),
                *closing_lines(self._times, self._report),
            ]
        )

    def __repr__(self) -> str:
        return (
            f"<fechaos.Solution: {self._basis.N:,} degrees of freedom, {len(self._index_set):,} coefficients, "
            f"{len(self._times)} saved times>"
        )

    def _packed(self) -> Packed:
        variables = self._variables
        arrays: dict[str, Array] = {"indices": self._index_set.table, "variables": self._index_set.variables}
        arrays["step_times"] = variables.step_times
        for position, (weights, integrals) in enumerate(zip(variables.weights, variables.integrals, strict=True)):
            arrays |= {f"weights/{position}": weights, f"integrals/{position}": integrals}
        return {"steps": variables.steps, "noises": variables.noises}, arrays

    @classmethod
    def _unpacked(cls, parts: Parts, store: Store) -> Self:
        (basis, times, frames, report), counts = parts, store.description["expansion"]
        weights, integrals = (
            [store[f"expansion/{name}/{position}"] for position in range(len(times))]
            for name in ("weights", "integrals")
        )
        variables = Variables(store["expansion/step_times"], counts["steps"], counts["noises"], weights, integrals)
        indices = IndexSet(store["expansion/indices"], store["expansion/variables"])
        return cls(basis, times, frames, indices, variables, report)

    @property
    def _terms(self) -> Array:
        """The term that each variable belongs to."""
        return self._index_set.variables[:, 0]

    @cached_property
    def _law(self) -> JointLaw:
        return JointLaw(self._variables, self._terms)

    def _row(self, index: list[tuple[int, int]]) -> int:
        row = self._index_set.position(index)
        if row is None:
            raise InputError(
                f"The index {index} was not kept. `solution.indices` lists those that were; terms and modes count "
                "from 0. Raise `degree`, `modes` or `noises`, or lower `tol`, to keep more."
            )
        return row

    def _rows_by_noise(self, rows: int, total: bool) -> list[Array]:
        terms = self._index_set.terms_of_rows()[1 : rows + 1]
        if total:
            counted = terms >= 0
        else:
            alone = ((terms == terms[:, :1]) | (terms < 0)).all(axis=1, keepdims=True)
            counted = alone & (terms >= 0)
        row, _ = np.nonzero(counted)
        keys = np.unique(terms[counted].astype(np.int64) * rows + row)  # by noise, then by row, each pair once
        starts = np.searchsorted(keys, np.arange(self._variables.noises + 1) * rows)
        return [keys[starts[noise] : starts[noise + 1]] - noise * rows for noise in range(self._variables.noises)]

    def _realize(self, position: int, view: View, increments: Any, grid: Any) -> Array:
        run = self._variables
        recorded = recorded_increments(increments, grid, run.step_times, run.steps, run.noises, self._report.terms)
        values = run.of_path(position, self._terms, recorded)
        frame = self._frames[position]
        sampled = Frame(frame.mean, self._combined(frame.weights, values[:, None]), frame.vectors)
        return next(_realisations(view.of_frame(sampled)))[0]

    def _sampler(self, position: int, count: int, seed: int) -> Sampler:
        frame = self._frames[position]

        def combinations(weights: Array) -> Iterator[Array]:
            width = max(len(self._index_set), weights.shape[1])
            return (self._combined(weights, values) for values in self._law.draw(position, count, seed, width))

        if frame.vectors is not None and count * frame.weights.shape[1] <= 4 * CHUNK:
            # Samples in the subspace are small: draw them once for all views.
            sampled = Frame(frame.mean, np.vstack(list(combinations(frame.weights))), frame.vectors)
            return lambda view: _realisations(view.of_frame(sampled))

        def draw(view: View) -> Iterator[Array]:
            for_view = isinstance(view.pick, slice) or view.size * len(frame.weights) <= 4 * CHUNK
            source = view.of_frame(frame) if for_view else frame
            for weights in combinations(source.weights):
                sampled = Frame(source.mean, weights, source.vectors)
                yield from _realisations(sampled if for_view else view.of_frame(sampled))

        return draw

    def _combined(self, weights: Array, values: Array) -> Array:
        """Σ_α ξ_α weights_α, with a row for each column of `values` of the variables."""
        if not len(weights):
            return np.zeros((values.shape[1], weights.shape[1]))
        return hermite(self._index_set, values)[1 : len(weights) + 1].T @ weights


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
