"""What `stationary` leaves: one frame, and the response to each noise, which gives the statistics over time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fechaos.results.frames.arguments import finite_array
from fechaos.results.frames.frame import Frame
from fechaos.results.frames.report import Report
from fechaos.results.frames.view import View
from fechaos.results.models.model import Model
from fechaos.results.sampling.gaussian_paths import NormalRows
from fechaos.results.sampling.multiplied_paths import SteppedMoments, no_paths
from fechaos.results.sampling.sampler import Paths
from fechaos.results.spectra.response import Response
from fechaos.stepping.noise_fields.multiplied import MultipliedPaths
from fechaos.support.errors import InputError
from fechaos.support.types import Array

#: So many rows of a frame that depend on just these terms, or on several that are not told apart (None).
Group = tuple[int, Sequence[int] | None]


@dataclass(frozen=True, eq=False)
class State:
    """The covariance as rows in `groups`, and the `response` that gives the spectra."""

    frame: Frame
    groups: Sequence[Group]
    response: Response


@dataclass(eq=False)
class SettledModel(Model):
    """Of so many `terms`. `coarser` is the state in a smaller subspace, which gives the errors of quantities.

    A state that is not Gaussian has a `burn_in`, unless its file lacks one. Choosing its steps can cost more than
    the state did, so a function stands for it until samples are wanted.
    """

    terms: int
    state: State
    coarser: State | None
    burn_in: MultipliedPaths | Callable[[], MultipliedPaths] | None

    remedy = "Call `stationary` with a lower tol."

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"burn_in": self.burn_in_paths()}

    def burn_in_paths(self) -> MultipliedPaths | None:
        if callable(self.burn_in):
            self.burn_in = self.burn_in()
        return self.burn_in

    def refusal(self, name: str) -> InputError:
        return InputError(
            f"`{name}` needs a chaos expansion from time 0, and a stationary state depends on all the past of its "
            "noise. Use `solve` for this statistic."
        )

    def position(self, t: float | None) -> int:
        if t is not None and finite_array("t", t).ndim:
            raise InputError("A stationary state is the same at all times. To relate two, use autocovariance(lags).")
        return 0

    def paths(self, report: Report) -> Paths:
        if (burn_in := self.burn_in_paths()) is not None:
            return SteppedMoments(self.frames, burn_in)
        if not report.gaussian:
            raise no_paths("stationary")
        return NormalRows(self.frames)

    def covariance_in_time(self, view: View, start: float, times: Array) -> Array:
        lags = np.abs(times - start)
        covariance = np.tile(view.variance(self.state.frame.compact), (len(lags), 1))
        if lags.any():
            covariance[lags > 0] = self.state.response.autocovariance(view, lags[lags > 0])
        return covariance

    def rows_by_noise(self, position: int, total: bool) -> list[Array]:
        found: list[list[int]] = [[] for _ in range(self.terms)]
        first = 0
        for count, terms in self.state.groups:
            if total and count and terms is None:
                raise InputError(
                    "The interactions of several multiplying terms are not told apart in a stationary state, so it "
                    "has no total Sobol shares. Use sobol() for each term alone, or `solve` over a long run."
                )
            if terms is not None and (total or len(terms) == 1):
                for term in terms:
                    found[term] += range(first, first + count)
            first += count
        return [np.array(rows, dtype=np.intp) for rows in found]
