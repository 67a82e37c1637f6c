"""Paths of a march, which are stepped through its windows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from fechaos.results.frames.frame import Frame
from fechaos.results.frames.view import View
from fechaos.results.sampling.sampler import SteppedPaths, viewed_rows, viewed_sums, viewed_unknowns
from fechaos.stepping.system import System
from fechaos.stepping.windows.crossing import Windows
from fechaos.stepping.windows.paths import paths_at_once, sample_paths, start_variables
from fechaos.stepping.workers import Workers
from fechaos.support.chunks import chunks
from fechaos.support.types import Array


@dataclass(eq=False)
class WindowPaths(SteppedPaths):
    """Saved time j comes after `ends[j]` windows, with the mean `centres[j]`.

    A state has the unknowns, which on the full mesh are the degrees of freedom `order`. At time 0 it has the variables
    of the random start. Paths are stepped by the `workers`, of which a pickled copy has none.
    """

    frames: Sequence[Frame]
    system: System
    windows: Windows
    order: Array
    ends: list[int]
    centres: Sequence[Array]
    workers: Workers = field(default_factory=Workers)

    def width(self, position: int) -> int:
        return self.system.size if position else len(self.frames[0].weights)

    def states(self, positions: list[int], count: int, seed: int, kept: dict[int, Array]) -> Iterator[Sequence[Array]]:
        if positions == [0]:
            return iter([[start_variables(self.system, seed, count).T]])
        ends = [self.ends[position] for position in positions]
        parts = chunks(count, 1, paths_at_once(self.system, self.windows))
        tasks = [(self.windows, ends, seed, part.start, part.stop - part.start) for part in parts]
        return self.workers.run_in_order(sample_paths, self.system, tasks)

    def deviations(self, position: int, states: Iterable[Array], view: View) -> Iterator[Array]:
        frame = self.frames[position]
        if position == 0:
            return viewed_sums(view, frame, states)
        rows = (block - self.centres[position] for block in states)
        if frame.vectors is None:
            return viewed_unknowns(view, self.order, len(frame.mean), rows)
        return viewed_rows(view, frame.vectors, rows)
