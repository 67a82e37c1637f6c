"""The one loop that refines something, such as a time grid, until the variances that it gives stop changing."""

from collections.abc import Callable

import numpy as np

from fechaos.discrete.overflow import overflow_error
from fechaos.support.scales import FAINT_VARIANCE
from fechaos.support.types import Array


def relative_change(coarse: Array, fine: Array, faint: float = FAINT_VARIANCE) -> float:
    """The largest among variances. Those below `faint` times the largest on their last axis count against that."""
    floors = faint * fine.max(axis=-1, keepdims=True) + np.finfo(float).tiny
    return float(np.nan_to_num(np.abs(coarse - fine) / (np.abs(fine) + floors), nan=np.inf, posinf=np.inf).max())


def halved_until(
    variances: Callable[[int], Array],
    aim: float,
    most: int,
    change: Callable[[Array, Array], float] = relative_change,
    first: int = 0,
) -> tuple[int, float]:
    """The fewest halvings from the `first`, but at `most` so many, after which one more changes no more than `aim`.

    Also returns that change. The last call of `variances` is for one halving more than is returned.
    """
    halvings, coarse = first, variances(first)
    while True:
        fine = variances(halvings + 1)
        # One grid may overflow by meeting a pole of its steps. If two do, it is the solution that has.
        if not np.isfinite(fine).all() and (halvings >= most or not np.isfinite(coarse).all()):
            raise overflow_error()
        if (changed := change(coarse, fine)) <= aim or halvings >= most:
            return halvings, changed
        halvings, coarse = halvings + 1, fine


def affordable_halvings(size: float, most_size: float) -> int:
    """The `most` of `halved_until` for which the finer of two grids has no more than `most_size`."""
    return max(int(np.log2(most_size / size)) - 1, 0)
