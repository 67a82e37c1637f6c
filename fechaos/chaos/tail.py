"""An extrapolation of the energy above the top degree of an expansion."""

import numpy as np

from fechaos.support.types import Array

_TERMS = 39  # further degrees that are summed. They hold all that matters unless the answer is "nearly all".
_STEEPEST_RATE = 100.0  # keeps their sum within floats


def above_top_degree(by_degree: Array, most_rate: float = _STEEPEST_RATE) -> Array:
    """The energy above the top degree (first axis), if the last two go on like the terms of an exponential series."""
    top = len(by_degree) - 1
    ratio = np.divide(by_degree[-1], by_degree[-2], out=np.zeros_like(by_degree[-1]), where=by_degree[-2] > 0)
    factors = np.minimum(top * ratio, most_rate)[..., None] / np.arange(top + 1, top + 1 + _TERMS)
    return by_degree[-1] * np.cumprod(factors, axis=-1).sum(axis=-1)
