"""The result of `march`: moments at each saved time, and the means to follow sample paths."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import skfem

from fechaos.fem.triple import Triple
from fechaos.io.hdf5.store import Store
from fechaos.results.base import BaseSolution, Sampler
from fechaos.results.frame import Frame
from fechaos.results.packing import pack, unpack
from fechaos.results.recorded import recorded_increments
from fechaos.results.report import Report
from fechaos.results.storage import Packed, Parts
from fechaos.results.summary import opening_lines
from fechaos.results.view import View
from fechaos.stepping.system import System
from fechaos.stepping.windows.crossing import Windows
from fechaos.stepping.windows.paths import paths_at_once, recorded_path, sample_paths
from fechaos.support.chunks import chunks
from fechaos.support.types import Array

_KEPT_NUMBERS = 1 << 25  # of the latest paths, for the next statistic of the same ones

Spread = Callable[[Callable[..., Any], System, Iterable[tuple[Any, ...]]], Iterator[Any]]


@dataclass(frozen=True)
class Model:
    """What paths are stepped with. Saved time j comes after `ends[j]` windows, with the mean `centres[j]`.

    On the full mesh the unknowns are the degrees of freedom `order`.
    """

    system: System
    windows: Windows
    order: Array
    ends: list[int]
    centres: Sequence[Array]
    steps: int


class MarchedSolution(BaseSolution):
    """The statistics of `Solution`, less `indices`, `coefficient` and `sobol`, which need one global expansion.

    Moments were computed without sampling. Samples, quantiles and exceedance step paths through all windows.
    """

    _kind = "march"

    def __init__(
        self,
        basis: skfem.CellBasis,
        times: Any,
        frames: Sequence[Frame],
        report: Report,
        model: Model,
        triple: Triple | None = None,
    ) -> None:
        super().__init__(basis, times, frames, report, triple)
        self._model = model
        self._spread: Spread | None = None
        self._latest: tuple[tuple[int, int], dict[int, Array]] = ((0, 0), {})

    @property
    def step_times(self) -> Array:
        """The times between which the run stepped."""
        return np.array(self._model.system.steps.grid)

    def __getstate__(self) -> dict[str, Any]:
        """Pickled without the user's functions and executor."""
        return vars(self) | {"_model": replace(self._model, system=self._model.system.tabulated()), "_spread": None}

    def __str__(self) -> str:
        windows = self._model.windows
        memory = ", ".join(str(memory.count) for memory in windows.memories[:16]) + ", …" * (len(windows.memories) > 16)
        return "\n".join(
            [
                *opening_lines(self._basis, self._times, len(self.step_times) - 1, self._report),
                f"  chaos: {len(windows):,} windows of {len(windows.indices):,} coefficients up to degree "
                f"{windows.indices.degrees.max()}; memory variables by noise: {memory or 'none'}",
                f"  total variance at t = {self._times[-1]:g}: {self.total_variance():.6g}",
                *(f"  {note}" for note in self._report.notes),
                "    These cover neither the mesh nor the time step: refine each and compare.",
            ]
        )

    def __repr__(self) -> str:
        return f"<fechaos march: {self._basis.N:,} degrees of freedom, {len(self._model.windows):,} windows>"

    def _realize(self, position: int, view: View, increments: Any, grid: Any) -> Array:
        model = self._model
        own = recorded_increments(
            increments, grid, self.step_times, model.steps, len(model.windows.memories), self._report.terms
        )
        if position == 0:
            return view.of_frame(self._frames[0]).mean
        path = recorded_path(model.system, model.windows, model.ends[position], own)
        return next(self._seen(view, position, path[None]))[0]

    def _sampler(self, position: int, count: int, seed: int) -> Sampler:
        def draw(view: View) -> Iterator[Array]:
            for paths in self._paths(position, count, seed):
                yield from self._seen(view, position, paths)

        return draw

    def _seen(self, view: View, position: int, paths: Array) -> Iterator[Array]:
        """Paths among the unknowns, as values of a view."""
        frame = self._frames[position]
        source = view.of_frame(Frame(frame.mean, paths[:0], frame.vectors)) if frame.vectors is not None else None
        for part in chunks(len(paths), len(frame.mean) if source is None else view.size):
            deviations = paths[part] - self._model.centres[position]
            if source is not None:
                yield source.mean + source.expand(deviations)
                continue
            fields = np.tile(frame.mean, (len(deviations), 1))
            if position:
                fields[:, self._model.order] += deviations
            yield view.of_rows(fields) + view.offset

    def _paths(self, position: int, count: int, seed: int) -> Iterable[Array]:
        size = self._model.system.size
        if position == 0:
            return [np.broadcast_to(self._model.centres[0], (count, size))]
        room, (key, kept) = _KEPT_NUMBERS // (count * size), self._latest
        if room == 0:
            return (batch[0] for batch in self._batches([position], count, seed))
        same_paths = key == (count, seed)
        if not same_paths or position not in kept:
            # A second time of the same paths suggests a sweep through the later ones.
            later, earlier = range(position, len(self._times))[:room], range(1, position + 1)[-room:]
            positions = list(later if same_paths else earlier)
            paths = np.concatenate(list(self._batches(positions, count, seed)), axis=1)
            kept = dict(zip(positions, paths, strict=True))
            self._latest = ((count, seed), kept)
        return [kept[position]]

    def _batches(self, positions: list[int], count: int, seed: int) -> Iterator[Array]:
        model = self._model
        ends, width = [model.ends[position] for position in positions], paths_at_once(model.system, model.windows)
        tasks = [(model.windows, ends, seed, first, min(width, count - first)) for first in range(0, count, width)]
        if self._spread is not None:
            return self._spread(sample_paths, model.system, tasks)
        return (sample_paths(model.system, *task) for task in tasks)

    def _packed(self) -> Packed:
        model = self._model
        description, arrays = pack(model.system, model.windows)
        own = {"order": model.order, "centres": np.array(model.centres)}
        return description | {"ends": model.ends, "steps": model.steps}, arrays | own

    @classmethod
    def _unpacked(cls, parts: Parts, store: Store) -> Self:
        description = store.description[cls._kind]
        system, windows = unpack(description, lambda name: store[f"{cls._kind}/{name}"])
        order, centres = store[f"{cls._kind}/order"], list(store[f"{cls._kind}/centres"])
        return cls(*parts, Model(system, windows, order, description["ends"], centres, description["steps"]))
