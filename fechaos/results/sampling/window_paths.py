"""Paths of a march, which are stepped through its windows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from fechaos.results.frames.frame import Frame
from fechaos.results.frames.view import View
from fechaos.results.sampling.sampler import SteppedPaths, viewed_rows, viewed_sums, viewed_unknowns
from fechaos.stepping.system import System
from fechaos.stepping.windows.crossing import Windows
from fechaos.stepping.windows.paths import paths_at_once, sample_paths, start_variables
from fechaos.support.chunks import chunks
from fechaos.support.types import Array

#: Calls `function(system, *task)` for each task on an executor, and gives the results in order.
RunTasks = Callable[[Callable[..., Any], System, Iterable[tuple[Any, ...]]], Iterator[Any]]


@dataclass(eq=False)
class WindowPaths(SteppedPaths):
    """Saved time j comes after `ends[j]` windows, with the mean `centres[j]`.

    A state has the unknowns, which on the full mesh are the degrees of freedom `order`. At time 0 it has the variables
    of the random start. Paths are stepped through `run_tasks` if there is one, and otherwise here.
    """

    frames: Sequence[Frame]
    system: System
    windows: Windows
    order: Array
    ends: list[int]
    centres: Sequence[Array]
    run_tasks: RunTasks | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"run_tasks": None}

    def width(self, position: int) -> int:
        return self.system.size if position else len(self.frames[0].weights)

    def states(self, positions: list[int], count: int, seed: int, kept: dict[int, Array]) -> Iterator[Sequence[Array]]:
        if positions == [0]:
            return iter([[start_variables(self.system, seed, count).T]])
        ends = [self.ends[position] for position in positions]
        parts = chunks(count, 1, paths_at_once(self.system, self.windows))
        tasks = [(self.windows, ends, seed, part.start, part.stop - part.start) for part in parts]
        if self.run_tasks is not None:
            return self.run_tasks(sample_paths, self.system, tasks)
        return (list(sample_paths(self.system, *task)) for task in tasks)

    def deviations(self, position: int, states: Iterable[Array], view: View) -> Iterator[Array]:
        frame = self.frames[position]
        if position == 0:
            return viewed_sums(view, frame, states)
        rows = (block - self.centres[position] for block in states)
        if frame.vectors is None:
            return viewed_unknowns(view, self.order, len(frame.mean), rows)
        return viewed_rows(view, frame.vectors, rows)
