"""Rough measures of the variance that a truncation leaves out, for warnings."""

from itertools import pairwise

import numpy as np

from fechaos.chaos.system import System
from fechaos.checks import Array
from fechaos.solvers.discretisation import Discretisation
from fechaos.solvers.ensemble import Ensemble
from fechaos.solvers.meter import probe_norms
from fechaos.solvers.probes import Drive, Probes, apply_real

_PAIRS = 15  # of probes; with the mean and a spare they make whole groups


def above_top_degree(by_degree: Array, most_rate: float = 100.0) -> Array:
    """The energy above the top degree (first axis), if the last two go on like the terms of an exponential."""
    top = len(by_degree) - 1
    ratio = np.divide(by_degree[-1], by_degree[-2], out=np.zeros_like(by_degree[-1]), where=by_degree[-2] > 0)
    factors = np.minimum(top * ratio, most_rate)[..., None] / np.arange(top + 1, top + 40)
    return by_degree[-1] * np.cumprod(factors, axis=-1).sum(axis=-1)


def share_beyond_modes(run: Discretisation, system: System, shapes: Array, nodes: Array, stops: list[int]) -> float:
    """Roughly the share of the variance that comes from the noise's detail within the windows.

    It compares probes with the whole noise and with its projection on each window's modes.
    """
    whole = Ensemble(run, system.term_count, _PAIRS + 1, [0, 7], []).increments
    whole[:, :, 0] = 0.0
    smooth = np.empty_like(whole)
    for first, last in pairwise(nodes):
        block = whole[first:last].reshape(last - first, -1)
        smooth[first:last] = apply_real(shapes[first:last], apply_real(shapes[first:last].T, block)).reshape(
            -1, *whole.shape[1:]
        )
    shares = []
    for values in Probes(system, Drive(np.concatenate([whole, smooth], axis=2))).at(stops, 1e-2):
        exact, projected = np.split(values - values[:, :1], 2, axis=1)
        variance, floor = probe_norms(system, exact).sum(), 1e-26 * probe_norms(system, values[:, :1])[0]
        shares.append(probe_norms(system, exact - projected).sum() / variance if variance > floor else 0.0)
    # One time's estimate is noisy, so the largest of very many would cry wolf.
    return float(min(np.quantile(shares, 0.8), 1.0))
