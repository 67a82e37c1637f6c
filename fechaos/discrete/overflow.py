"""The refusal of numbers that floats cannot hold."""

import numpy as np

from fechaos.support.errors import InputError
from fechaos.support.types import Array


def require_finite(values: Array, *, squared: bool = True) -> None:
    """Refuse NaN and infinity, and with `squared` also values whose variance would overflow."""
    flat = np.ravel(values)
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.isfinite(np.vdot(flat, flat) if squared else flat.sum()):
            raise InputError(
                "The solution or its variance has grown past the range of floating point. Check that all rates and "
                "sizes of noise use the unit of time of t_end, and the signs of reaction and operator (an operator is "
                "added to du/dt)."
            )
