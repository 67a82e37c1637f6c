"""What a solver leaves behind: frames, and whatever more its method can tell."""

from collections.abc import Sequence
from dataclasses import dataclass

from numpy.typing import ArrayLike

from fechaos.results.frames.arguments import saved_position
from fechaos.results.frames.frame import Frame
from fechaos.results.frames.report import Report
from fechaos.results.frames.view import View
from fechaos.results.sampling.sampler import Paths
from fechaos.support.errors import InputError
from fechaos.support.types import Array


@dataclass(frozen=True)
class DegreeCut:
    """An expansion ends at `degree`. Higher ones would add `error` times each quantity's standard deviation."""

    degree: int
    error: Array
    windows: int = 1  # of a march, each with such an expansion
    remedy: str = "Lower tol or raise degree."


@dataclass(eq=False)
class Model:
    """A frame for each saved time and nothing more, as keep="moments" leaves. The other models extend it.

    A `position` is the number of a saved time, from 0.
    """

    times: Array
    frames: Sequence[Frame]

    #: Tells users how to lower the truncation error.
    remedy = "Solve again with a lower tol, or with a higher degree and more modes and noises."

    def refusal(self, name: str) -> InputError:
        """Of a statistic that needs chaos coefficients."""
        return InputError(
            f"`{name}` needs one global chaos expansion, which `march` and keep='moments' do not keep. "
            "Use a plain `solve` for this statistic."
        )

    def position(self, t: float | None) -> int:
        return saved_position(self.times, t)

    def paths(self, report: Report) -> Paths:
        raise InputError("Samples need the coefficients, which keep='moments' drops. Solve without it.")

    def covariance_in_time(self, view: View, start: float, times: Array) -> Array | None:
        """As in `Source`, or None if the model has no closed form of it."""
        return None

    def realize(
        self, position: int, view: View, increments: ArrayLike, grid: ArrayLike | None, report: Report
    ) -> Array:
        """What a recorded noise adds to the mean of the view."""
        raise self.refusal("realize")

    def listed_indices(self, report: Report) -> list[list[tuple[int, int]]]:
        raise self.refusal("indices")

    def row(self, index: list[tuple[int, int]], report: Report) -> int:
        """The row of the frames that holds the coefficient of an index other than the mean."""
        raise self.refusal("coefficient")

    def rows_by_noise(self, position: int, total: bool) -> list[Array]:
        """For each noise, the rows of a frame that depend on it alone, or with `total` at all."""
        raise self.refusal("sobol")

    def degree_cut(self, position: int, view: View, pooled: bool, report: Report) -> DegreeCut | None:
        """What the limit on the degree costs each quantity, or if `pooled` all together. None if it is not known."""
        return None
