"""Whether a subspace holds probes that it was not built from.

With f a probe on the full mesh and e its error in the subspace, |Var(f + e) − Var f| ≤ 2 √(Var f Var e) + Var e at each
node.
"""

import numpy as np

from fechaos.linalg.sparse import SparseSpace
from fechaos.stepping.operators import Operators
from fechaos.support.scales import FAINT_NODE, FAINT_VARIANCE, floored
from fechaos.support.types import Array

_SAFETY = 0.3  # of the tolerance, since a check has few probes
_MEAN_FRACTION = 0.1  # of the tolerance that the mean may be off by
_LOCAL_FACTOR = 10  # times the tolerance, for a variance beside its own size and not beside the largest


def mean_and_fluctuations(probes: Array) -> Array:
    """The first probe, and how each other differs from it. They are taken to the mesh apart, to spare the rounding."""
    return np.hstack([probes[:, :1], probes[:, 1:] - probes[:, :1]])


class Judge:
    """Compares probes on the full mesh with the same in a subspace."""

    def __init__(self, operators: Operators, tolerance: float) -> None:
        assert isinstance(operators.space, SparseSpace)
        self._space = operators.space
        self._tolerance = tolerance
        self._is_additive = not len(operators.acting)

    def compare(self, probes: Array, held: Array, edges: bool) -> tuple[float, float]:
        """The largest bound on an error of the variance over what is allowed, and the relative error in L2.

        The first of the `probes` has no noise. `held` is what the subspace makes of their `mean_and_fluctuations`.
        """
        mean = probes[:, 0].real
        # A mean that has decayed far below the noise no longer feeds it, and need not be right beside its own size.
        size = np.abs(probes.view(float)).max()
        if not np.abs(held[:, 0].real - mean).max() <= _MEAN_FRACTION * self._tolerance * size:
            return np.inf, np.inf
        exact = probes[:, 1:] - mean[:, None]
        miss = (held[:, 1:] - exact).view(float)
        exact = exact.view(float)
        sizes = np.einsum("ij,ij->j", exact, exact).reshape(-1, 2).sum(axis=1)
        if not sizes.any():
            return (np.inf, np.inf) if miss.any() else (0.0, 0.0)
        weights = np.repeat(np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 0), 2)
        variance, error = _squares(exact, miss, weights)
        components = self._space.components
        excess = _bound(variance, error, components, 1.0) / (_SAFETY * self._tolerance)
        local = _bound(variance, error, components, FAINT_NODE) / _SAFETY
        if self._is_additive:  # A few more vectors then hold fainter nodes too.
            local = max(local, _bound(variance, error, components, FAINT_VARIANCE))
        if edges:
            along = _squares(self._space.edges @ exact, self._space.edges @ miss, weights)
            floor = FAINT_VARIANCE**2 * variance.max()
            local = max(local, _bound(along[0] + floor, along[1], self._space.edge_components, FAINT_NODE))
        excess = max(excess, local / (_LOCAL_FACTOR * self._tolerance))
        volume = self._space.root_volumes[:, 0] ** 2
        return excess, float(np.sqrt(volume @ error / (volume @ variance)))


def _squares(exact: Array, miss: Array, weights: Array) -> tuple[Array, Array]:
    return np.einsum("ij,ij,j->i", exact, exact, weights), np.einsum("ij,ij,j->i", miss, miss, weights)


def _bound(variance: Array, error: Array, components: Array, small: float) -> float:
    """The largest error of a variance, over itself or the fraction `small` of its component's largest."""
    return float(np.max((2 * np.sqrt(variance * error) + error) / floored(variance, components, small), initial=0.0))
