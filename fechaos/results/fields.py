"""The result of a problem that has terms with `space`.

It is that of a problem without such terms, the inner one, plus independent parts. A correlated term may stand in the
inner problem as many terms, and an additive one may be a Gaussian part.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fechaos.fem.integration.triple import Triple
from fechaos.results.base import BaseSolution, packed_of, source_of
from fechaos.results.frames.frame import Frame
from fechaos.results.frames.report import Report
from fechaos.results.frames.view import View
from fechaos.results.marched import MarchedSolution
from fechaos.results.models.source import MomentSource, Sampler
from fechaos.results.moments import MomentSolution
from fechaos.results.sampling.path_samples import PathSamples, no_paths, require_time
from fechaos.results.solution import Solution
from fechaos.results.statistics.sample_statistics import gathered, room_for
from fechaos.results.statistics.summary import closing_lines, noise_share_lines, opening_lines
from fechaos.results.statistics.tails import DegreeCut
from fechaos.results.storage.common import Packed
from fechaos.results.storage.paths import pack_multiplied, pack_paths
from fechaos.stepping.noise_fields.paths import FieldPaths, normals_by_path
from fechaos.support.chunks import CHUNK, chunks
from fechaos.support.errors import InputError
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_KEPT_NUMBERS = 8 * CHUNK  # 270 MB of the latest paths, which spare the next saved time from stepping them again


@dataclass(eq=False)
class FieldPart:
    """The Gaussian field of one `term`, as `rows` for each saved time. None is for the covariance of all terms.

    With `by_path`, a sample does not depend on how many are drawn. Some files were saved without.
    """

    term: int | None
    rows: list[Array]
    paths: FieldPaths | None = None
    by_path: bool = True
    _kept: tuple[tuple[int, int], list[Array]] | None = field(default=None, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": None}

    def require_time(self, position: int, count: int) -> None:
        if self.paths is not None and position and len(self.rows) > 2:
            system = self.paths.system
            require_time(count, count * self.paths.seconds, len(system.lengths), system.size)

    def samples(self, position: int, count: int, seed: int) -> Iterator[Array]:
        """Chunks (samples, degrees of freedom)."""
        rows = self.rows[position]
        generator = np.random.default_rng([seed, Stream.FIELD_PATHS, self.term or 0])
        if len(self.rows) == 2 or not position:  # No other saved time has to go with this one.
            for part in chunks(count, max(rows.shape)):
                yield generator.standard_normal((part.stop - part.start, len(rows))) @ rows
            return
        if self.paths is None:
            raise InputError(
                "Paths of a noise that is a field, and coloured in time, cannot pass through so many saved times. "
                "For samples, solve again with fewer."
            )
        for states in self._states(self.paths, position, count, seed):
            fields = np.zeros((states.shape[1], rows.shape[1]))
            fields[:, self.paths.order] = states.T
            yield fields

    def _states(self, paths: FieldPaths, position: int, count: int, seed: int) -> Iterator[Array]:
        if self._kept is not None and self._kept[0] == (count, seed):
            yield self._kept[1][position - 1]
            return
        keep = count * paths.system.size * len(self.rows) <= _KEPT_NUMBERS
        batches = []
        for part in chunks(count, 1, paths.at_once):
            generator = np.random.default_rng([seed, Stream.FIELD_PATHS, self.term or 0, part.start])
            draw = normals_by_path(generator) if self.by_path else generator.standard_normal
            states = paths.states(draw, part.stop - part.start)
            if keep:
                batches.append(list(states))
            else:
                yield next(state for number, state in enumerate(states, 1) if number == position)
        paths.system.solver.forget()
        if keep:
            self._kept = ((count, seed), [np.hstack(own) for own in zip(*batches, strict=True)])
            yield self._kept[1][position - 1]


@dataclass(eq=False)
class FieldSource(MomentSource):
    """Each frame has the rows of `inner`, and then those of the `parts`.

    Noise k of `inner` belongs to term `owners[k]`. A random start counts as a last noise of both.
    """

    inner: MomentSource
    owners: list[int]
    parts: list[FieldPart]
    shares: int  # the number of terms, and one for a random start
    samples: PathSamples | None  # with a part for all terms, unless its file lacks them

    @property
    def remedy(self) -> str:
        return self.inner.remedy

    def sampler(self, position: int, count: int, seed: int) -> Sampler:
        if self.samples is not None:
            return self.samples.sampler(self.frames, position, count, seed)
        if any(part.term is None for part in self.parts):
            raise no_paths("march")
        for part in self.parts:
            part.require_time(position, count)
        of_inner = self.inner.sampler(position, count, seed)

        def draw(view: View) -> Iterator[Array]:
            samples = gathered(of_inner(view), room_for(count, view.size))
            for part in self.parts:
                start = 0
                for fields in part.samples(position, count, seed):
                    samples[start : start + len(fields)] += view.of_rows(fields)
                    start += len(fields)
            yield samples

        return draw if self.parts else of_inner

    def rows_by_noise(self, position: int, total: bool) -> list[Array]:
        start = len(self.inner.frames[position].weights)
        involved = np.zeros((self.shares, len(self.frames[position].weights)), bool)
        for owner, rows in zip(self.owners, self.inner.rows_by_noise(position, total=True), strict=False):
            involved[owner, rows] = True
        for part in self.parts:
            involved[part.term, start : start + len(part.rows[position])] = True
            start += len(part.rows[position])
        if not total:
            involved &= involved.sum(axis=0) == 1
        return [np.flatnonzero(rows) for rows in involved]

    def degree_cut(self, position: int, view: View, pooled: bool) -> DegreeCut | None:
        return self.inner.degree_cut(position, view, pooled)

    def realize(self, position: int, view: View, increments: ArrayLike, grid: ArrayLike | None) -> Array:
        raise _no_variables("realize")

    def row(self, index: list[tuple[int, int]]) -> int:
        if index:
            raise _no_variables("coefficient")
        return 0


def _no_variables(name: str) -> InputError:
    return InputError(
        f"`{name}` needs one noise in time for each term, and a term with space has a whole field of them. "
        "For this, state the field by the terms of fechaos.karhunen_loeve."
    )


def _joined(frame: Frame, position: int, parts: Sequence[FieldPart]) -> Frame:
    """`frame` with the rows of the parts, which then share its memory."""
    blocks = [rows for rows in (frame.expand(frame.weights), *(part.rows[position] for part in parts)) if len(rows)]
    rows = blocks[0] if len(blocks) == 1 else np.vstack([np.zeros((0, len(frame.mean))), *blocks])
    start = len(frame.weights)
    for part in parts:
        part.rows[position] = rows[start : start + len(part.rows[position])]
        start += len(part.rows[position])
    return replace(frame, weights=rows, vectors=None)


class FieldSolution(BaseSolution):
    """The statistics of the inner solution, less `indices`, `coefficient` and `realize`. A term has one Sobol share."""

    _source: FieldSource

    def __init__(self, inner: BaseSolution, source: FieldSource, triple: Triple | None = None) -> None:
        self._inner = inner
        BaseSolution.__init__(self, source, triple)

    @property
    def indices(self) -> list[list[tuple[int, int]]]:
        """Not available with terms that have `space`."""
        raise _no_variables("indices")

    def __str__(self) -> str:
        source = self._source
        norms = self._norms.of_rows(source.frames[-1], "L2")
        shares = []
        if isinstance(self._inner, Solution):
            by_noise = np.array([norms[rows].sum() for rows in source.rows_by_noise(len(source.times) - 1, False)])
            shares = noise_share_lines(norms.sum(), by_noise, [*source.report.noise_names, "the random start"])
        return "\n".join(
            [
                *opening_lines(source.basis, source.times, [], source.report),
                f"  total variance at t = {source.times[-1]:g}: {norms.sum():.6g}",
                *shares,
                *closing_lines(source.times, source.report, norms.sum()),
            ]
        )

    def __repr__(self) -> str:
        return (
            f"<fechaos.{type(self._inner).__name__} with noise fields: {self.basis.N:,} degrees of freedom, "
            f"{len(self.times)} saved times>"
        )

    def _packed(self) -> tuple[str, Packed]:
        source = self._source
        kind, (inner_values, inner_arrays) = packed_of(self._inner)
        arrays = {f"inner/{name}": array for name, array in inner_arrays.items()}
        parts = []
        for number, part in enumerate(source.parts):
            layout, own = (None, {}) if part.paths is None else pack_paths(part.paths)
            own |= {f"rows/{position}": rows for position, rows in enumerate(part.rows)}
            arrays |= {f"parts/{number}/{name}": array for name, array in own.items()}
            parts.append({"term": part.term, "paths": layout, "by_path": part.by_path})
        inner = {"kind": kind, "values": inner_values, "names": list(inner_arrays)}
        values = {"inner": inner, "owners": source.owners, "shares": source.shares, "parts": parts}
        if source.samples is not None:
            values["multiplied"], own = pack_multiplied(source.samples.paths)
            arrays |= {f"multiplied/{name}": array for name, array in own.items()}
        return "fields", (values, arrays)

    def _saved_frames(self) -> Sequence[Frame]:
        return self._source.inner.frames


class SolvedFields(FieldSolution, Solution):
    """From `solve`."""

    _source: FieldSource  # type: ignore[assignment]
    _inner: Solution

    @property
    def step_times(self) -> Array:
        """The times between which the mean and the chaos were stepped. A Gaussian field has grids of its own."""
        return self._inner.step_times


class MarchedFields(FieldSolution, MarchedSolution):
    """From `march`."""

    _source: FieldSource  # type: ignore[assignment]
    _inner: MarchedSolution

    @property
    def step_times(self) -> Array:
        """The times between which the mean and the chaos were stepped. A field has grids of its own."""
        return self._inner.step_times


class FieldMoments(FieldSolution, MomentSolution):
    """From `solve` with keep="moments"."""


def with_fields(
    inner: BaseSolution,
    owners: list[int],
    parts: list[FieldPart],
    shares: int,
    report: Report,
    samples: PathSamples | None,
    triple: Triple | None = None,
) -> SolvedFields | MarchedFields | FieldMoments:
    """`inner` and the `parts` together, as an instance of the same public class. See `FieldSource`."""
    own = source_of(inner)
    frames = [_joined(frame, position, parts) if parts else frame for position, frame in enumerate(own.frames)]
    source = FieldSource(own.basis, own.times, frames, report, own, owners, parts, shares, samples)
    if isinstance(inner, MarchedSolution):
        return MarchedFields(inner, source, triple)
    return (SolvedFields if isinstance(inner, Solution) else FieldMoments)(inner, source, triple)
