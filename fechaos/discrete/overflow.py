"""The refusal of numbers that floats cannot hold."""

import numpy as np

from fechaos.support.errors import InputError
from fechaos.support.types import Array


class Overflow(InputError):
    """It is raised where the problem is out of sight, so it can only list the usual causes."""


def overflow_error() -> Overflow:
    return Overflow(
        "The solution or its variance has grown past the range of floating point. Check that all rates and sizes of "
        "noise use the unit of time of t_end, the signs of reaction and operator (an operator is added to du/dt), and "
        "that no noise turns a diffusion or a decay rate negative."
    )


def require_finite(values: Array, *, squared: bool = True) -> None:
    """Refuse NaN and infinity, and with `squared` also values whose variance would overflow."""
    flat = np.ravel(values)
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.isfinite(np.vdot(flat, flat) if squared else flat.sum()):
            raise overflow_error()
