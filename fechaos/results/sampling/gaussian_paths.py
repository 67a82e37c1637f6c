"""Paths of a Gaussian part: drawn from its rows if it has one saved time, and else stepped with its noise field."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fechaos.results.frames.frame import Frame
from fechaos.results.frames.view import View
from fechaos.results.sampling.sampler import Paths, SteppedPaths, require_time, viewed_sums, viewed_unknowns
from fechaos.stepping.noise_fields.paths import FieldPaths, normals_by_path
from fechaos.support.chunks import chunks
from fechaos.support.types import Array


@dataclass(eq=False)
class NormalRows(Paths):
    """A state has a normal value for each row. The `stream` follows the seed in the key of the generator."""

    frames: Sequence[Frame]
    stream: Sequence[int] = ()

    def width(self, position: int) -> int:
        return len(self.frames[position].weights)

    def states(self, positions: list[int], count: int, seed: int, kept: dict[int, Array]) -> Iterator[Sequence[Array]]:
        generator, width = np.random.default_rng([seed, *self.stream]), self.width(positions[0])
        return ([generator.standard_normal((part.stop - part.start, width))] for part in chunks(count, width))

    def deviations(self, position: int, states: Iterable[Array], view: View) -> Iterator[Array]:
        return viewed_sums(view, self.frames[position], states)


@dataclass(eq=False)
class SteppedField(SteppedPaths):
    """A state has the unknowns of `paths`."""

    frames: Sequence[Frame]
    stream: Sequence[int]
    paths: FieldPaths
    depends_on_count: bool

    def width(self, position: int) -> int:
        return len(self.paths.order)

    def states(self, positions: list[int], count: int, seed: int, kept: dict[int, Array]) -> Iterator[Sequence[Array]]:
        paths = self.paths.with_new_factors()
        require_time(count, count * paths.seconds, paths.ends[-1], len(paths.order))
        for part in chunks(count, 1, paths.at_once):
            generator = np.random.default_rng([seed, *self.stream, part.start])
            draw = generator.standard_normal if self.depends_on_count else normals_by_path(generator)
            passed = zip(range(1, positions[-1] + 1), paths.states(draw, part.stop - part.start), strict=False)
            yield [state.T for position, state in passed if position >= positions[0]]

    def deviations(self, position: int, states: Iterable[Array], view: View) -> Iterator[Array]:
        return viewed_unknowns(view, self.paths.order, len(self.frames[position].mean), states)
