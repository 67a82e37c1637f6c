"""Samples of a solution of which only the mean and the covariance were solved for, by stepping paths.

Paths go in batches of a fixed size, with a random stream for each batch and saved time. So a sample depends only on the
seed and on its number, and a later saved time goes on from an earlier one.

Their variance is set against the computed one. If the tails are heavy, that rests on paths too rare to be drawn.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from fechaos.results.frames.frame import Frame
from fechaos.results.frames.local_error import above_rounding
from fechaos.results.frames.view import View
from fechaos.results.models.source import Sampler
from fechaos.stepping.noise_fields.multiplied import UNSETTLED, MultipliedPaths
from fechaos.support.chunks import CHUNK, chunks
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.ram import require_memory
from fechaos.support.streams import Stream
from fechaos.support.threads import Threads
from fechaos.support.types import Array

_KEPT_NUMBERS = 8 * CHUNK  # 270 MB of the latest paths, which spare the next statistic from stepping them again
_COPIES = 3  # of the states of all paths: at two saved times, and those being joined
_LONGEST_SECONDS = 900.0  # by the cost model, for one request
_NOTICEABLE_BIAS = 0.007  # of a variance: half the sampling error of 10,000 Gaussian paths
_LEAST_CHECKED = 100  # paths. The variance of fewer says nothing.
_FAR_OFF = 7.0  # standard errors of a Gaussian law's variance: 10 % with 10,000 paths
_HEAVY = 9.0  # a kurtosis that doubles that standard error
_SHARE_OFF = 0.25  # of the values of a field that must be far off, since by chance some always are
_FAINT = 1e-4  # of the largest variance. The steps were not chosen for smaller ones.


@dataclass(eq=False)
class PathSamples:
    """Saved time j of `paths` has the frame j. A stationary state has its one frame for both start and end."""

    paths: MultipliedPaths
    _seed: int | None = field(default=None, init=False)
    _kept: dict[int, Array] = field(default_factory=dict, init=False)  # by saved time: (batches, variables, paths)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_seed": None, "_kept": {}}

    def sampler(self, frames: Sequence[Frame], position: int, count: int, seed: int) -> Sampler:
        frame = frames[position]
        batches = math.ceil(count / self.paths.at_once)
        self._require_affordable(position, count, batches, seed)
        if position and self.paths.bias > _NOTICEABLE_BIAS:
            warn_accuracy(
                f"The time steps of these paths leave their variance off by about {100 * self.paths.bias:.0f} %, and "
                "more steps would cost too much. The computed mean and variance do not rest on them."
            )
        if self.paths.unsettled > UNSETTLED:
            warn_accuracy(
                "These samples are closer to Gaussian than the stationary law: at some node, "
                f"{100 * min(self.paths.unsettled, 1):.0f} % of their variance is left from a Gaussian start, because "
                "it oscillates too fast for the time steps. For its tails, `march` over several settling times."
            )

        def draw(view: View) -> Iterator[Array]:
            variance = view.variance(frame.compact)
            checked = above_rounding(variance, view, frame) & (variance > _FAINT * variance.max(initial=0.0))
            moments = np.zeros((2, np.count_nonzero(checked)))
            for mean, deviations in self._viewed(view, frame, self._states(frames[0], position, batches, seed), count):
                with np.errstate(over="ignore"):
                    squares = deviations[:, checked] ** 2 / variance[checked]
                    moments += squares.sum(axis=0), np.einsum("ij,ij->j", squares, squares)
                yield mean + deviations
            if position and count >= _LEAST_CHECKED and checked.any():
                _warn_about_variance(moments[0] / count, moments[1] / count, count)

        return draw

    def _viewed(self, view: View, frame: Frame, states: Array, count: int) -> Iterator[tuple[Array, Array]]:
        """The mean of the quantities, and their deviations from it for one run of paths after another."""
        paths = self.paths
        vectors = frame.vectors if paths.in_subspace else None
        width = max(view.size, paths.spread.shape[0]) * paths.at_once
        for part in chunks(len(states), width):
            columns = np.hstack(list(states[part]))[:, : count - part.start * paths.at_once]
            viewed = view.of_frame(Frame(frame.mean, (paths.spread @ columns).T, vectors))
            yield viewed.mean, viewed.expand(viewed.weights)

    def _latest(self, position: int, batches: int, seed: int) -> int | None:
        """The last saved time up to `position` at which these paths are kept."""
        kept = self._kept if seed == self._seed else {}
        return max((own for own, states in kept.items() if own <= position and len(states) >= batches), default=None)

    def _require_affordable(self, position: int, count: int, batches: int, seed: int) -> None:
        paths = self.paths
        steps = paths.ends[position] - paths.ends[self._latest(position, batches, seed) or 0]
        require_time(count, batches * paths.at_once * float(steps) * paths.step_seconds, steps, paths.solver.size)
        needed = 8.0 * paths.at_once * (_COPIES * batches * paths.variables + Threads().count * paths.held_numbers)
        require_memory(
            needed, f"{count:,} paths on {paths.solver.size:,} unknowns", "Lower count, or use a coarser mesh."
        )

    def _states(self, first: Frame, position: int, batches: int, seed: int) -> Array:
        latest = self._latest(position, batches, seed)
        kept = dict(self._kept) if seed == self._seed else {}
        with Threads() as threads:
            if latest is None:
                states = np.array(threads.map(partial(self._start, first, seed), range(batches)))
            else:
                states = kept[latest][:batches]
            for later in range((latest or 0) + 1, position + 1):
                states = np.array(threads.map(partial(self._advanced, later, seed), enumerate(states)))
                kept.pop(later, None)
                kept[later] = states
                while len(kept) > 1 and sum(own.size for own in kept.values()) > _KEPT_NUMBERS:
                    del kept[next(iter(kept))]
        self.paths.solver.forget()
        self._seed, self._kept = seed, kept
        return states

    def _start(self, first: Frame, seed: int, batch: int) -> Array:
        paths = self.paths
        normals = np.zeros((len(first.weights), paths.at_once))
        normals[paths.start_rows] = _stream(seed, 0, batch).standard_normal((len(paths.start_rows), paths.at_once))
        weights = normals.T @ first.weights
        return paths.gather @ (weights if paths.in_subspace else first.expand(weights)).T

    def _advanced(self, position: int, seed: int, numbered: tuple[int, Array]) -> Array:
        batch, states = numbered
        with np.errstate(over="ignore", invalid="ignore"):
            return self.paths.advanced(states, position, _stream(seed, position, batch))


def require_time(count: int, seconds: float, steps: int, unknowns: int) -> None:
    """Refuse `count` paths, if by the cost model they take too many `seconds`."""
    if seconds > _LONGEST_SECONDS:
        fewer = max(float(f"{0.9 * count * _LONGEST_SECONDS / seconds:.1e}"), 1.0)
        raise InputError(
            f"{count:,} paths of {steps:,} steps on {unknowns:,} unknowns would take about {seconds / 60:,.0f} "
            f"minutes. Lower count to {fewer:,.0f} and pool the samples of several seeds, or use a coarser mesh."
        )


def no_paths(solver: str) -> InputError:
    return InputError(
        "This solution is not Gaussian, and its file holds only the mean and the covariance, which give no samples, "
        f"quantiles or exceedance. Call `{solver}` again, and save that result."
    )


def _stream(seed: int, position: int, batch: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(Stream.FIELD_PATHS, position, batch)))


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
