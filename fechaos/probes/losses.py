"""Rough measures of the variance that a truncation gets wrong, for warnings."""

from itertools import pairwise

import numpy as np

from fechaos.discrete.discretisation import Discretisation
from fechaos.probes.meter import ErrorMeter, ProbeDesign
from fechaos.probes.sampling import NoiseSample
from fechaos.probes.subspace import Workload
from fechaos.stepping.pathwise import NoisePaths, apply_real
from fechaos.stepping.system import System
from fechaos.stepping.workers import Workers
from fechaos.support.progress import Progress
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_FEW_PAIRS, _MANY_PAIRS = 16, 128  # of probes
_TIMES_POOLED = 8  # groups of saved times: the largest of very many noisy estimates would cry wolf
_NOTHING = 1e-12  # of the largest mean square


def above_top_degree(by_degree: Array, most_rate: float = 100.0) -> Array:
    """The energy above the top degree (first axis), if the last two go on like the terms of an exponential."""
    top = len(by_degree) - 1
    ratio = np.divide(by_degree[-1], by_degree[-2], out=np.zeros_like(by_degree[-1]), where=by_degree[-2] > 0)
    factors = np.minimum(top * ratio, most_rate)[..., None] / np.arange(top + 1, top + 40)
    return by_degree[-1] * np.cumprod(factors, axis=-1).sum(axis=-1)


def share_beyond_modes(
    discretisation: Discretisation, system: System, shapes: Array, window_steps: Array, saved_steps: Array, white: bool
) -> float:
    """Roughly the share of the variance that depends on the noise's detail within the windows.

    It compares probes with the whole noise and with its projection on each window's modes. For white noise the mean
    square of their difference is the variance missed. For other noise their variances are compared as well.
    """

    def whole(sample: NoiseSample) -> NoisePaths:
        return NoisePaths(sample.increments)

    def smooth(sample: NoiseSample) -> NoisePaths:
        projected = np.empty_like(sample.increments)
        for first, last in pairwise(window_steps):
            coordinates = apply_real(shapes[first:last].T, sample.increments[first:last].reshape(last - first, -1))
            projected[first:last] = apply_real(shapes[first:last], coordinates).reshape(-1, *projected.shape[1:])
        return NoisePaths(projected)

    def silent(sample: NoiseSample) -> NoisePaths:
        return NoisePaths(np.zeros_like(sample.increments))

    cheap = Workload(0.0, 16.0 * _MANY_PAIRS).seconds(system) < 0.5 and len(shapes) * system.term_count < 1e5
    design = ProbeDesign([0, Stream.WINDOW_MODES], 1e-2)
    meter = ErrorMeter(discretisation, system, saved_steps, [smooth, whole, silent, smooth], design, Workers(None))
    meter.add_probes(_MANY_PAIRS if cheap else _FEW_PAIRS)
    apart, sizes, smooth_sizes = meter.measure(Progress()).swapaxes(0, 1)
    variance = sizes.mean(axis=1)[:, None, None]
    found = np.stack([apart, sizes - smooth_sizes], axis=1) / np.where(variance > 0, variance, np.inf)
    groups = [*np.array_split(found, min(_TIMES_POOLED, len(found))), found[-1:]]
    apart, change = np.array([group.mean(axis=0) for group in groups]).swapaxes(0, 1)
    surely = np.abs(change.mean(axis=1)) - 3 * change.std(axis=1) / np.sqrt(change.shape[1])
    share = apart.mean(axis=1) if white else np.maximum(apart.mean(axis=1) / 2, surely)
    return float(min(share.max(), 1.0))


def time_step_error(mean_squares: Array, steps: Array, scheme: str) -> float:
    """The relative error of a solution that grows or decays on its own, from its mean square at the window ends.

    Each step gets a change of exp(x) wrong by x³/12 with Crank–Nicolson, and by x²/2 with Euler.
    """
    alive = (mean_squares > _NOTHING * np.maximum.accumulate(mean_squares))[:-1] & (mean_squares[1:] > 0)
    alive[0] = False  # rough data lose much at once, and rightly so
    changes = np.abs(np.log(mean_squares[1:][alive] / mean_squares[:-1][alive])) / (2 * steps[alive])
    return float(2 * steps[alive] @ (changes**2 / 2 if scheme == "euler" else changes**3 / 12))
