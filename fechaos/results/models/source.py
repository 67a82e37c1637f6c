"""What statistics, plots and exports need of a solution, whichever solver made it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import skfem
from numpy.typing import ArrayLike

from fechaos.mesh.locator import Locator
from fechaos.results.frames.frame import Frame
from fechaos.results.frames.report import Report
from fechaos.results.frames.view import View
from fechaos.results.statistics.tails import DegreeCut
from fechaos.support.errors import InputError
from fechaos.support.types import Array

Sampler = Callable[[View], Iterator[Array]]


class Source(Protocol):
    """A random field at saved times. A `position` is the number of a saved time, from 0."""

    basis: skfem.CellBasis
    times: Array
    frames: Sequence[Frame]  # one for each saved time
    report: Report

    @property
    def remedy(self) -> str:
        """A sentence that tells users how to lower the truncation error."""

    @property
    def locator(self) -> Locator:
        """Finds the cells of points."""

    def sampler(self, position: int, count: int, seed: int) -> Sampler:
        """A function from a view to chunks (samples, view.size) of bounded size, `count` samples in all.

        It is called with one view after another, and must give the same realisations each time.
        """

    def realize(self, position: int, view: View, increments: ArrayLike, grid: ArrayLike | None) -> Array:
        """The flat values of `view` for a recorded noise."""

    def row(self, index: list[tuple[int, int]]) -> int:
        """The number of a kept index: 0 for the mean, and i + 1 for row i of the frames."""

    def rows_by_noise(self, position: int, total: bool) -> list[Array]:
        """For each noise, the rows of a frame that depend on it alone, or with `total` at all."""

    def degree_cut(self, position: int, view: View, pooled: bool) -> DegreeCut | None:
        """What the limit on the degree costs each quantity, or if `pooled` all together. None if it is not known."""


@dataclass(eq=False)
class MomentSource:
    """A `Source` with frames alone, which refuses what needs more. The other sources extend it."""

    basis: skfem.CellBasis
    times: Array
    frames: Sequence[Frame]
    report: Report

    @property
    def remedy(self) -> str:
        return "Solve again with a lower tol, or with a higher degree and more modes and noises."

    @cached_property
    def locator(self) -> Locator:
        return Locator(self.basis)

    def sampler(self, position: int, count: int, seed: int) -> Sampler:
        raise InputError("Samples need the coefficients, which keep='moments' drops. Solve without it.")

    def realize(self, position: int, view: View, increments: ArrayLike, grid: ArrayLike | None) -> Array:
        raise no_expansion("realize")

    def row(self, index: list[tuple[int, int]]) -> int:
        raise no_expansion("coefficient")

    def rows_by_noise(self, position: int, total: bool) -> list[Array]:
        raise no_expansion("sobol")

    def degree_cut(self, position: int, view: View, pooled: bool) -> DegreeCut | None:
        return None


def no_expansion(name: str) -> InputError:
    """The refusal of a statistic that needs chaos coefficients."""
    return InputError(
        f"`{name}` needs one global chaos expansion, which `march` and keep='moments' do not keep. "
        "Use a plain `solve` for this statistic."
    )
