"""A march as a source of statistics: its moments are stored, and its samples are paths stepped through the windows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fechaos.results.frames.frame import Frame
from fechaos.results.frames.view import View
from fechaos.results.models.source import MomentSource, Sampler
from fechaos.results.sampling.recorded import recorded_increments
from fechaos.results.statistics.tails import DegreeCut
from fechaos.stepping.system import System
from fechaos.stepping.windows.crossing import Windows
from fechaos.stepping.windows.paths import paths_at_once, recorded_path, sample_paths, start_variables
from fechaos.support.chunks import CHUNK, chunks
from fechaos.support.types import Array

_KEPT_NUMBERS = 8 * CHUNK  # 270 MB of the latest paths, which spare the next statistic from stepping them again

#: Calls `function(system, *task)` for each task on an executor, and gives the results in order.
RunTasks = Callable[[Callable[..., Any], System, Iterable[tuple[Any, ...]]], Iterator[Any]]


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


@dataclass(eq=False)
class MarchSource(MomentSource):
    """Frames, and the `model` that steps paths: through `run_tasks` if there is one, and otherwise here."""

    model: Model
    run_tasks: RunTasks | None = None
    _kept_draw: tuple[int, int] | None = field(default=None, init=False)  # the count and the seed
    _kept_paths: dict[int, Array] = field(default_factory=dict, init=False)  # by saved time

    def __getstate__(self) -> dict[str, Any]:
        """Pickled without the executor and the kept paths."""
        return vars(self) | {"run_tasks": None, "_kept_draw": None, "_kept_paths": {}}

    @property
    def remedy(self) -> str:
        return "March again with more windows or more modes."

    def degree_cut(self, position: int, view: View, pooled: bool) -> DegreeCut | None:
        """The frames of a march have no degrees, so all of the measured truncation error is put down to the degree."""
        measured = self.report.errors.truncation
        if measured is None:
            return None
        degree = int(self.model.windows.indices.degrees.max())
        error = np.array([measured[position]])
        return DegreeCut(degree, error, self.model.ends[position], "Raise degree, or use more windows.")

    def realize(self, position: int, view: View, increments: ArrayLike, grid: ArrayLike | None) -> Array:
        model = self.model
        step_times = model.system.steps.grid
        kept = len(model.windows.memories)
        own = recorded_increments(increments, grid, step_times, float(step_times[-1]), kept, self.report.terms)
        if position == 0:
            return view.of_frame(self.frames[0]).mean
        path = recorded_path(model.system, model.windows, model.ends[position], own)
        return next(self._viewed(view, position, path[None]))[0]

    def sampler(self, position: int, count: int, seed: int) -> Sampler:
        def draw(view: View) -> Iterator[Array]:
            for paths in self._paths(position, count, seed):
                yield from self._viewed(view, position, paths)

        return draw

    def _viewed(self, view: View, position: int, paths: Array) -> Iterator[Array]:
        """Paths among the unknowns, as values of a view."""
        frame = self.frames[position]
        if position == 0 and len(frame.weights):
            yield from self._viewed_start(view, paths)
            return
        if frame.vectors is not None:
            viewed = view.of_frame(Frame(frame.mean, paths[:0], frame.vectors))
            for part in chunks(len(paths), view.size):
                yield viewed.mean + viewed.expand(paths[part] - self.model.centres[position])
            return
        for part in chunks(len(paths), len(frame.mean)):
            deviations = paths[part] - self.model.centres[position]
            fields = np.tile(frame.mean, (len(deviations), 1))
            if position:
                fields[:, self.model.order] += deviations
            yield view.of_rows(fields) + view.offset

    def _viewed_start(self, view: View, paths: Array) -> Iterator[Array]:
        """The first frame has the random start's own vectors, so it takes the drawn variables, which `paths` hold."""
        viewed = view.of_frame(self.frames[0])
        for part in chunks(len(paths), view.size):
            yield viewed.mean + viewed.expand(paths[part] @ viewed.weights)

    def _paths(self, position: int, count: int, seed: int) -> Iterable[Array]:
        size = self.model.system.size
        if position == 0 and not len(self.frames[0].weights):
            return [np.broadcast_to(self.model.centres[0], (count, size))]
        if position == 0:
            return [start_variables(self.model.system, seed, count).T]
        room = _KEPT_NUMBERS // (count * size)  # in saved times
        if room == 0:
            return (batch[0] for batch in self._batches([position], count, seed))
        kept = self._kept_paths if self._kept_draw == (count, seed) else {}
        if position not in kept:
            # A second time of the same paths suggests a sweep through the later ones.
            later = range(position, len(self.times))[:room]
            earlier = range(1, position + 1)[-room:]
            positions = list(later if kept else earlier)
            paths = np.concatenate(list(self._batches(positions, count, seed)), axis=1)
            kept = dict(zip(positions, paths, strict=True))
            self._kept_draw = (count, seed)
            self._kept_paths = kept
        return [kept[position]]

    def _batches(self, positions: list[int], count: int, seed: int) -> Iterator[Array]:
        model = self.model
        ends = [model.ends[position] for position in positions]
        width = paths_at_once(model.system, model.windows)
        tasks = [(model.windows, ends, seed, part.start, part.stop - part.start) for part in chunks(count, 1, width)]
        if self.run_tasks is not None:
            return self.run_tasks(sample_paths, model.system, tasks)
        return (sample_paths(model.system, *task) for task in tasks)
