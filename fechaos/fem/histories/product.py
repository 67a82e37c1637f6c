"""The history of a product of two fields, (Σ a_i p_i)(Σ b_j q_j) = Σ a_i b_j p_i q_j.

The shapes p_i q_j are made orthonormal again. Between the knots of both signals the a_i b_j are parabolas, so these
knots miss nothing, and are refined like those of a scan.
"""

import numpy as np

from fechaos.fem.histories.history import History
from fechaos.fem.histories.knots import MOST_KNOTS, follow
from fechaos.fem.histories.scan import KNOT_COPIES
from fechaos.fem.histories.span import REMEDY, Span
from fechaos.support.chunks import chunks
from fechaos.support.ram import require_memory
from fechaos.support.types import Array


def product_history(first: History, second: History, saved_times: Array) -> History:
    """Both have shapes as their values, which broadcast."""
    name = f"{first.name} times {second.name}"
    shape = np.broadcast_shapes(*(value.shape for value in first.values + second.values))
    size = int(np.prod(shape))
    pairs = len(first.values) * len(second.values)
    jumps = np.concatenate([first.signal.jumps, second.signal.jumps])
    times = np.unique(np.concatenate([first.signal.times, second.signal.times, np.nextafter(jumps, 0.0)]))
    require_memory(KNOT_COPIES * 8.0 * pairs * (size + len(times)), name, REMEDY)

    products = np.array([np.broadcast_to(p * q, shape).ravel() for p in first.values for q in second.values])
    span = Span(name, 1, size)
    shapes = span.shapes * np.sqrt(size) if span.extend(products) else np.ones((1, size))
    mixing = products @ shapes.T / size

    def mixed(a: Array, b: Array) -> Array:
        result = np.empty((len(a), len(shapes)))
        for part in chunks(len(a), pairs):
            result[part] = (a[part, :, None] * b[part, None, :]).reshape(-1, pairs) @ mixing
        return result

    def interpolated(times: Array) -> Array:
        return mixed(first.signal.at(times), second.signal.at(times))

    extra = max(MOST_KNOTS // len(shapes), 2 * len(times))
    signal, unresolved = follow(interpolated, times, interpolated(times), saved_times, extra, test_all=True)
    return History(
        name,
        list(shapes.reshape(-1, *shape)),
        signal,
        lambda times: mixed(first.sampled(times), second.sampled(times)),
        first.exact and second.exact,
        unresolved or first.unresolved or second.unresolved,
        max(first.narrowest, second.narrowest),
    )
