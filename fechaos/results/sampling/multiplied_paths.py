"""Samples of a solution of which only the mean and the covariance were solved for, by stepping paths.

Paths go in batches of a fixed size, with a random stream for each batch and saved time. So a sample depends only on the
seed and on its number, and a later saved time goes on from an earlier one.

Their variance is set against the computed one. If the tails are heavy, that rests on paths too rare to be drawn.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fechaos.results.frames.frame import Frame
from fechaos.results.frames.local_error import above_rounding
from fechaos.results.frames.view import View
from fechaos.results.sampling.sampler import Paths, require_time, viewed_rows
from fechaos.stepping.noise_fields.multiplied import UNSETTLED, MultipliedPaths
from fechaos.support.chunks import chunks
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.ram import require_memory
from fechaos.support.scales import FAINT_VARIANCE
from fechaos.support.streams import Stream
from fechaos.support.threads import Threads
from fechaos.support.types import Array

_BATCHES_A_THREAD = 16  # at once, so that the threads seldom wait for each other
_NOTICEABLE_BIAS = 0.007  # of a variance: half the sampling error of 10,000 Gaussian paths
_LEAST_CHECKED = 100  # paths. The variance of fewer says nothing.
_FAR_OFF = 7.0  # standard errors of a Gaussian law's variance: 10 % with 10,000 paths
_HEAVY = 9.0  # a kurtosis that doubles that standard error
_SHARE_OFF = 0.25  # of the values of a field that must be far off, since by chance some always are


@dataclass(eq=False)
class SteppedMoments(Paths):
    """A state is that of `paths`. The one frame of a stationary state stands both before its burn-in and after."""

    frames: Sequence[Frame]
    paths: MultipliedPaths

    def width(self, position: int) -> int:
        return self.paths.variables

    def companions(self, position: int, kept: dict[int, Array]) -> Sequence[int]:
        """The paths pass through these on their way from the latest that is kept."""
        return range(position - 1, max((known for known in kept if known < position), default=0), -1)

    def states(self, positions: list[int], count: int, seed: int, kept: dict[int, Array]) -> Iterator[Sequence[Array]]:
        paths, threads = self.paths.with_new_factors(), Threads()
        at_once, batches = paths.at_once, math.ceil(count / paths.at_once)
        latest = max((known for known in kept if known < positions[0]), default=None)
        ends = [position + len(paths.ends) - len(self.frames) for position in positions]
        steps = paths.ends[ends[-1]] - paths.ends[latest or 0]
        require_time(count, batches * at_once * float(steps) * paths.step_seconds, steps, paths.system.size)
        needed = 8.0 * at_once * threads.count * (_BATCHES_A_THREAD * paths.variables + paths.held_numbers)
        require_memory(needed, f"Paths on {paths.system.size:,} unknowns", "Use a coarser mesh.")

        def follow(batch: int) -> list[Array]:
            rows = slice(batch * at_once, (batch + 1) * at_once)
            state = self._start(seed, batch) if latest is None else kept[latest][rows].T
            found = [state.T] if ends[0] == 0 else []
            for end in range((latest or 0) + 1, ends[-1] + 1):
                with np.errstate(over="ignore", invalid="ignore"):
                    state = paths.advanced(state, end, _stream(seed, end, batch))
                found += [state.T] if end in ends else []
            return found

        for part in chunks(batches, 1, _BATCHES_A_THREAD * threads.count):
            with threads:
                followed = threads.map(follow, range(part.start, part.stop))
            yield from followed

    def deviations(self, position: int, states: Iterable[Array], view: View) -> Iterator[Array]:
        frame, is_stepped = self.frames[position], position > 0 or len(self.frames) == 1
        variance = view.variance(frame.compact)
        checked = above_rounding(variance, view, frame) & (variance > FAINT_VARIANCE * variance.max(initial=0.0))
        count, moments = 0, np.zeros((2, np.count_nonzero(checked)))
        for values in self._viewed(view, frame, states):
            with np.errstate(over="ignore"):
                squares = values[:, checked] ** 2 / variance[checked]
                moments += squares.sum(axis=0), np.einsum("ij,ij->j", squares, squares)
            count += len(values)
            yield values
        if is_stepped:
            _warn_about_steps(self.paths)
        if is_stepped and count >= _LEAST_CHECKED and checked.any():
            _warn_about_variance(moments[0] / count, moments[1] / count, count)

    def _viewed(self, view: View, frame: Frame, states: Iterable[Array]) -> Iterator[Array]:
        spread = self.paths.spread
        width = max(view.size, spread.shape[0])
        rows = ((spread @ block[part].T).T for block in states for part in chunks(len(block), width))
        if self.paths.in_subspace and frame.vectors is not None:
            return viewed_rows(view, frame.vectors, rows)
        return map(view.of_rows, rows)

    def _start(self, seed: int, batch: int) -> Array:
        paths, first = self.paths, self.frames[0]
        normals = np.zeros((len(first.weights), paths.at_once))
        normals[paths.start_rows] = _stream(seed, 0, batch).standard_normal((len(paths.start_rows), paths.at_once))
        weights = normals.T @ first.weights
        return paths.gather @ (weights if paths.in_subspace else first.expand(weights)).T


def no_paths(solver: str) -> InputError:
    return InputError(
        "This solution is not Gaussian, and its file holds only the mean and the covariance, which give no samples, "
        f"quantiles or exceedance. Call `{solver}` again, and save that result."
    )


def _stream(seed: int, position: int, batch: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(Stream.FIELD_PATHS, position, batch)))


def _warn_about_steps(paths: MultipliedPaths) -> None:
    if paths.bias > _NOTICEABLE_BIAS:
        warn_accuracy(
            f"The time steps of these paths leave their variance off by about {100 * paths.bias:.0f} %, and "
            "more steps would cost too much. The computed mean and variance do not rest on them."
        )
    if paths.unsettled > UNSETTLED:
        warn_accuracy(
            "These samples are closer to Gaussian than the stationary law: at some node, "
            f"{100 * min(paths.unsettled, 1):.0f} % of their variance is left from a Gaussian start, because "
            "it oscillates too fast for the time steps. For its tails, `march` over several settling times."
        )


def _warn_about_variance(second: Array, fourth: Array, count: int) -> None:
    """Given these moments of the paths about the mean, in computed standard deviations."""
    with np.errstate(all="ignore"):
        kurtosis = np.nan_to_num(fourth / second**2, nan=np.inf)
        errors = np.maximum(np.abs(np.log(second)), np.sqrt(np.maximum(kurtosis - 1, 0.0) / count))
    off = np.flatnonzero(errors > _FAR_OFF * math.sqrt(2 / count))
    if len(off) <= _SHARE_OFF * len(second):
        return
    typical = off[np.argsort(errors[off])[len(off) // 2]]
    where = "" if len(second) == 1 else f", at a typical one of {len(off):,} values"
    finding = f"These {count:,} paths have {second[typical]:.2g} times the computed variance{where}"
    if kurtosis[typical] > _HEAVY:
        warn_accuracy(
            f"{finding}, with a kurtosis of {kurtosis[typical]:.2g}. The tails are so heavy that the variance rests on "
            "rare paths. Take moments from mean() and variance(). Quantiles and exceedance hold as far as they are "
            "resolved, and a higher count reaches further."
        )
    else:
        warn_accuracy(
            f"{finding}. Either it rests on paths too rare to be drawn, or their time steps are too long for this "
            "quantity. Take moments from mean() and variance(), and compare with a higher count."
        )
