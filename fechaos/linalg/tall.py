"""Products of tall arrays, with a row for each unknown of a mesh, on all our threads. BLAS itself is held at one."""

from itertools import pairwise

import numpy as np

from fechaos.linalg.costs import FLOP_SECONDS, THREAD_SECONDS
from fechaos.support.threads import Threads
from fechaos.support.types import Array


def tall_times(tall: Array, small: Array, out: Array | None = None) -> Array:
    """tall @ small"""
    result = np.empty((len(tall), small.shape[1])) if out is None else out
    with Threads() as threads:
        threads.map(lambda rows: np.matmul(tall[rows], small, out=result[rows]), _shares(tall, small, threads))
    return result


def inner_products(left: Array, right: Array) -> Array:
    """leftᵀ @ right"""
    with Threads() as threads:
        return np.sum(threads.map(lambda rows: left[rows].T @ right[rows], _shares(left, right, threads)), axis=0)


def _shares(tall: Array, other: Array, threads: Threads) -> list[slice]:
    count = threads.count if tall.size * other.shape[1] * FLOP_SECONDS > THREAD_SECONDS else 1
    return [slice(*ends) for ends in pairwise(np.linspace(0, len(tall), count + 1).astype(int).tolist())]
