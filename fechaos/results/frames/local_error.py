"""The truncation error of point values and functionals, which a norm over the whole domain can hide.

A quantity has the kept variance V, and `Frame.missing` estimates the variance L that was left out. Its relative
root-mean-square error is √(L / (V + L)).
"""

import numpy as np

from fechaos.discrete.budget import DEFAULT_TOL, RUNAWAY_ERROR
from fechaos.results.frames.frame import Frame
from fechaos.results.frames.view import View
from fechaos.support.errors import warn_accuracy
from fechaos.support.types import Array

#: A quantity's error is well over a global one at this many times it. The variance is then 1.6 % low at the usual tol.
WELL_OVER = 2.5
_ROUNDING = 1e-11  # of the field's size: what many solves with an ill-conditioned matrix leave of a zero


def above_rounding(variance: Array, view: View, frame: Frame) -> Array:
    """Which of these variances of the quantities are more than the rounding errors of the field."""
    gains = 1.0 if isinstance(view.pick, slice) else abs(view.pick).sum(axis=1)
    return np.sqrt(variance) > _ROUNDING * frame.magnitude * gains


def warn_about_local_error(view: View, frame: Frame, tol: float | None, field_error: float, remedy: str) -> None:
    """Warn if the error of any quantity of `view` is well over `tol`. `field_error` is that of the whole field."""
    if frame.missing is None:
        return
    tol = DEFAULT_TOL if tol is None else tol
    left_out = view.variance(Frame(frame.mean, frame.missing.weights, frame.missing.vectors))
    if not np.isfinite(left_out).all():
        warn_accuracy(f"The truncation error of this quantity overflowed, so its variance may be far off. {remedy}")
        return
    whole = view.variance(frame.compact) + left_out
    over = left_out > (WELL_OVER * tol) ** 2 * whole
    if over.any():
        over &= above_rounding(whole, view, frame)
    if not over.any():
        return
    subject = "this quantity" if view.size == 1 else f"the worst of {over.sum():,} of these {view.size:,} values"
    if field_error > RUNAWAY_ERROR and frame.weights.any():
        warn_accuracy(
            f"The truncation error of {subject} is unknown, since the run could not measure its own. The mean and the "
            "central quantiles may be good, but the variance and the tails may rest on rare values of the noise. "
            "Print the solution for the cause and the remedy."
        )
        return
    fraction = (left_out[over] / whole[over]).max()
    cause = f"which holds for the field as a whole. Its variance is about {100 * fraction:.3g} % too low. {remedy}"
    if field_error > tol:
        cause = (
            f"which the run did not reach. Its variance is about {100 * fraction:.3g} % too low. "
            "Print the solution for the remedy."
        )
    warn_accuracy(
        f"The truncation error of {subject} is about {100 * fraction**0.5:.3g} % of its standard deviation, well "
        f"over tol = {tol:g}, {cause}"
    )
