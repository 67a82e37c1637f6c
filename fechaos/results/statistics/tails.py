"""Quantiles and exceedance: exact for a Gaussian law, and otherwise checked for what the samples can resolve.

A tail of probability p holds p × count samples, so its relative standard error is 1 / √(p × count).

A tail also magnifies the truncation. Let an expansion end at degree N, and leave out a part of relative size ε.
If that part is a function of one variable, as for a lognormal law, it is mostly ε He_(N+1)(ξ) / √(N+1)! standard
deviations. The tail of probability p lies at the normal score ξ = Φ⁻¹(p), where this polynomial can be large.
After a march, a tail is most likely reached by equal parts from all W windows, each at the score ξ / √W.
"""

import math

import numpy as np
from scipy.special import eval_hermitenorm, ndtr, ndtri

from fechaos.results.models.model import DegreeCut
from fechaos.support.errors import warn_accuracy
from fechaos.support.types import Array

_FEWEST_IN_A_TAIL = 10  # samples. With fewer, the tail's probability is uncertain by a third or more.
_ADVISED_IN_A_TAIL = 100  # samples, for a tenth
_NOTICEABLE_SHIFT = 0.1  # standard deviations. It changes a probability of 1e-3 by 40 %.
# Between the quantiles 0.025 and 0.975 no normalised Hermite polynomial reaches this. So a shift of less than this
# many times ε is the ordinary truncation error, which `tol` governs, unless ε is above the noticeable shift itself.
_ORDINARY_MAGNIFICATION = 2.5


def gaussian_quantiles(mean: Array, std: Array, q: Array) -> Array:
    """The shape is (*q.shape, quantities). They are infinite at q = 0 and 1, except where nothing is random."""
    scores = np.where(std == 0, 0.0, np.asarray(ndtri(q))[..., None])
    return mean + std * scores


def gaussian_exceedance(mean: Array, std: Array, levels: Array) -> Array:
    """The shape is (*levels.shape, quantities)."""
    margin = mean - levels[..., None]
    with np.errstate(over="ignore"):  # An infinite score gives the right probability.
        scores = margin / np.where(std == 0, 1.0, std)
    return np.where(std == 0, margin > 0, ndtr(scores))


def warn_about_tails(statistic: str, tails: Array, count: int, cut: DegreeCut | None) -> None:
    """Warn if `count` samples of an expansion cannot resolve `tails`.

    These are the probabilities of the rare side, with a last axis that broadcasts with `cut.error`.
    """
    rarest = float(tails.min(initial=0.5))
    if round(rarest * count) < _FEWEST_IN_A_TAIL:
        remedy = f"to {_ADVISED_IN_A_TAIL / rarest:,.0f} or more" if rarest > 0 else "if so rare an event matters"
        warn_accuracy(
            f"This {statistic} rests on {rarest * count:.2g} of {count:,} samples in the tail, too few to resolve it. "
            f"Raise count {remedy}."
        )
    elif cut is not None:
        _warn_about_degree(statistic, tails, cut)


def _warn_about_degree(statistic: str, tails: Array, cut: DegreeCut) -> None:
    lowest_cut = cut.degree + 1
    scores = ndtri(tails) / math.sqrt(cut.windows)
    magnification = np.abs(eval_hermitenorm(lowest_cut, scores)) / math.exp(math.lgamma(lowest_cut + 1) / 2)
    shifts = cut.error * magnification
    ordinary = _ORDINARY_MAGNIFICATION * np.minimum(cut.error, _NOTICEABLE_SHIFT)
    serious = shifts[shifts > np.maximum(ordinary, _NOTICEABLE_SHIFT)]
    if serious.size:
        warn_accuracy(
            f"This {statistic} lies too far in the tail for an expansion of degree {cut.degree}: the degrees left out "
            f"would shift that tail by about {serious.max():.2g} standard deviations. {cut.remedy}"
        )
