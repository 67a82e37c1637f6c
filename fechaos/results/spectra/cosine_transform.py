"""∫ S(ω) cos(ωτ) dω over many decades of ω, for any τ, by Filon's method.

S is a Legendre series on each panel, and panels are halved until their series have converged. The oscillation is then
integrated exactly: ∫ P_k(x) e^(izx) dx over (−1, 1) is 2 i^k j_k(z), with the spherical Bessel function j_k.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_jn

from fechaos.support.chunks import chunks
from fechaos.support.types import Array

_NODES = 16  # on a panel
_RATIO = 3.0  # of a panel's ends: so many nodes then hold a power of ω to 1e-9
_TOLERANCE = 1e-8  # of the whole integral, for each panel
_MOST_HALVINGS = 40  # resolve a peak whose width is at rounding
_MOST_PANELS = 2000  # that fail at once. More fail only where S is itself rounding.


def cosine_transform(density: Callable[[Array], Array], lowest: float, highest: float, lags: Array) -> Array:
    """The integrals from `lowest` to `highest`, shape (lags, quantities), of a density (frequencies, quantities)."""
    middles, radii, series = _panels(density, lowest, highest)
    orders = np.arange(_NODES)
    integrals = np.empty((len(lags), series.shape[2]))
    for part in chunks(len(lags), len(middles) * _NODES):
        tau = lags[part, None, None]
        phases = (1j**orders * np.exp(1j * tau * middles[:, None])).real
        weights = 2 * radii[:, None] * phases * spherical_jn(orders, tau * radii[:, None])
        integrals[part] = np.tensordot(weights, series, 2)
    return integrals


def _panels(density: Callable[[Array], Array], lowest: float, highest: float) -> tuple[Array, Array, Array]:
    """Their middles, their half widths, and their series (panels, orders, quantities)."""
    nodes, _ = legendre.leggauss(_NODES)
    to_series = np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    edges = np.geomspace(lowest, highest, int((np.log(highest) - np.log(lowest)) / np.log(_RATIO)) + 2)
    middles, radii = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    kept, settled = [], 0.0
    for halvings in range(_MOST_HALVINGS + 1):
        values = density((middles[:, None] + radii[:, None] * nodes).ravel())
        series = to_series @ values.reshape(len(middles), _NODES, -1)
        areas, errors = radii[:, None] * series[:, 0], radii[:, None] * np.abs(series[:, -2:]).sum(axis=1)
        failed = (errors > _TOLERANCE * (settled + areas.sum(axis=0))).any(axis=1)
        failed &= halvings < _MOST_HALVINGS and failed.sum() <= _MOST_PANELS
        kept.append((middles[~failed], radii[~failed], series[~failed]))
        if not failed.any():
            break
        settled = settled + areas[~failed].sum(axis=0)
        middles, radii = middles[failed], radii[failed] / 2
        middles, radii = np.concatenate([middles - radii, middles + radii]), np.tile(radii, 2)
    middles, radii, series = map(np.concatenate, zip(*kept, strict=True))
    return middles, radii, series
