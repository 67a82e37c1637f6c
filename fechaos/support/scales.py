"""What an error in a variance counts against: that variance, down to a fraction of the largest in its component."""

import numpy as np

from fechaos.support.types import Array

FAINT_NODE = 0.01  # A tenth of the largest standard deviation. Every check holds a node down to here.
FAINT_VARIANCE = 1e-4  # Where that costs little, as with additive noise and in halving a grid, checks go this far.
_OTHER_COMPONENT = 1e-20  # of the largest component's variance, which rounding carries into the others


def floored(variances: Array, components: Array, faint: float = FAINT_NODE) -> Array:
    """Each variance, or the fraction `faint` of its component's largest if that is more."""
    return np.maximum(variances, faint * largest_by_component(variances, components)[components])


def largest_by_component(variances: Array, components: Array) -> Array:
    largest = np.full(components.max(initial=0) + 1, _OTHER_COMPONENT * variances.max(initial=0.0))
    np.maximum.at(largest, components, variances)
    return largest
