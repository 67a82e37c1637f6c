"""Rough measures of the variance that a truncation gets wrong, for warnings."""

from itertools import pairwise

import numpy as np

from fechaos.discrete.discretisation import Discretisation
from fechaos.probes.meter import ROUNDING, probe_norms
from fechaos.probes.sampling import Ensemble
from fechaos.probes.subspace import Workload
from fechaos.stepping.pathwise import Drive, Probes, apply_real
from fechaos.stepping.system import System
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
    run: Discretisation, system: System, shapes: Array, nodes: Array, stops: list[int], white: bool
) -> float:
    """Roughly the share of the variance that depends on the noise's detail within the windows.

    It compares probes with the whole noise and with its projection on each window's modes. For white noise the mean
    square of their difference is the variance missed. For other noise their variances are compared as well.
    """
    cheap = Workload(0.0, 16.0 * _MANY_PAIRS).seconds(system) < 0.5 and len(shapes) * system.term_count < 1e5
    whole = Ensemble(run, system.term_count, _MANY_PAIRS if cheap else _FEW_PAIRS, [0, 7], []).increments
    whole[:, :, 0] = 0.0  # the mean
    smooth = np.empty_like(whole)
    for first, last in pairwise(nodes):
        coordinates = apply_real(shapes[first:last].T, whole[first:last].reshape(last - first, -1))
        smooth[first:last] = apply_real(shapes[first:last], coordinates).reshape(-1, *whole.shape[1:])
    found = np.zeros((len(stops), 2, whole.shape[2]))
    probes = Probes(system, Drive(np.concatenate([whole, smooth], axis=2)))
    for row, values in zip(found, probes.at(stops, 1e-2), strict=True):
        exact, projected = np.split(values - values[:, :1], 2, axis=1)
        sizes = probe_norms(system, exact)
        if sizes.mean() > ROUNDING * probe_norms(system, values[:, :1])[0]:
            row[:] = (
                np.array([probe_norms(system, exact - projected), sizes - probe_norms(system, projected)])
                / sizes.mean()
            )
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
