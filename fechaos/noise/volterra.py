"""Quadrature of a kernel K(t, s) over 0 < s < t, with singular powers allowed at both ends.

The Volterra process X(t) = ∫ K(t, s) dW(s) has the covariance ∫ K(t, s) K(t', s) ds. By Parseval's identity that is a
sum of products of the coefficients of K(t, ·) and K(t', ·) in any orthonormal basis.

The interval is cut into cells. On each, K(t, ·) is reduced to a few Legendre coefficients: by Gauss's rule where it
is smooth, and by a rule graded towards the ends of the cell for the few t that have a singularity nearby.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from fechaos.noise.functions import TimeFunction, evaluate
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.types import Array

_ORDER = 8  # Legendre coefficients on a cell. Enough for half a wave, or for a singularity `_NEAR` widths away.
_FEWEST_CELLS = 32  # A coarse grid of times must still resolve the kernel.
_NEAR = 1.5  # A singularity within this many widths of a cell calls for the graded rule.
_CELLS_PER_PRODUCT = 64  # One matrix product for many cells is far quicker than one for each.
_NEAR_ORDER = 12  # Gauss points on a panel beside a singularity, where `_ORDER` would converge too slowly.
# Panels in the logarithm of the distance, as fractions of its range. They are short where the polynomials vary.
_LOG_PANELS = (0, 0.03, 0.09, 0.18, 0.3, 0.43, 0.57, 0.71, 0.85, 1)
_SLIVER_OF_TIME = 2.0**-38  # At this distance from a time, over that time, t − s still has 14 correct bits.
_SLIVER_OF_REACH = 1e-14  # The sliver at s = 0, where rounding sets no limit but the panels' range must end.
_WIDEST_SLIVER = 1 / 16  # Even in a tiny cell, most of the stretch is left to Gauss's rule.
_NEGLIGIBLE = 1e-8  # The square of a value this far below the largest is lost in rounding.
_POWER_MARGIN = 1e-7  # A fitted power this close to −1/2 is taken to be −1/2, whose square has no integral.
_COUNT_ROUNDING = 1e-9  # Keeps rounding from adding a cell when their number is whole.
_UNRESOLVED_THRESHOLD = 1e-5  # A smooth kernel leaves far less of the variance in its last two coefficients.


def _gauss(edges: Array, order: int) -> tuple[Array, Array]:
    nodes, weights = leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def _legendre(points: Array) -> Array:
    """The polynomials that are orthonormal on (0, 1)."""
    return legvander(2 * points - 1, _ORDER - 1) * np.sqrt(2 * np.arange(_ORDER) + 1)


_NODES, _WEIGHTS = _gauss(np.array([0.0, 1.0]), _ORDER)
_TO_LEGENDRE = _WEIGHTS[:, None] * _legendre(_NODES)
_HALF_NODES, _HALF_WEIGHTS = _gauss(np.array([0.0, 0.5]), _NEAR_ORDER)
_LOG_NODES, _LOG_WEIGHTS = _gauss(np.array(_LOG_PANELS), _NEAR_ORDER)


@dataclass
class _Segment:
    """Kernel values (times, nodes) on part of a cell. With `powers`, the lone node stands for a power law."""

    nodes: Array
    weights: Array
    values: Array
    powers: Array | None = None

    def moments(self, left: float, width: float) -> Array:
        values = self.values
        if self.powers is not None:
            values = values / (1 + self.powers[:, None])
        return (values * self.weights) @ _legendre((self.nodes - left) / width) / np.sqrt(width)

    def products(self) -> Array:
        products = (self.values * self.weights) @ self.values.T
        return products if self.powers is None else products / (1 + self.powers[:, None] + self.powers)


def _graded(kernel: TimeFunction, times: Array, end: float, reach: float) -> list[_Segment]:
    """Integrate from `end` to `end + reach` by Gauss's rule in the logarithm of the distance from `end`.

    Rounding hides the last sliver, which may hold much of the integral, so a power law is fitted there.
    """
    sliver = min(max(_SLIVER_OF_TIME * end, _SLIVER_OF_REACH * abs(reach)), _WIDEST_SLIVER * abs(reach))
    depth = np.log(abs(reach) / sliver)
    wanted = np.append(abs(reach) * np.exp(-depth * _LOG_NODES), [sliver, sliver / 4])
    nodes = end + np.sign(reach) * np.maximum(wanted, np.spacing(end))
    distances = np.abs(nodes - end)
    values = evaluate("kernel", kernel, times[:, None], nodes)
    with np.errstate(all="ignore"):
        powers = np.log(values[:, -2] / values[:, -1]) / np.log(distances[-2] / distances[-1])
    # A steep or vanishing kernel that is already negligible here is no power law.
    negligible = np.abs(values[:, -1]) <= _NEGLIGIBLE * np.abs(values).max(axis=1)
    powers[~np.isfinite(powers) | negligible] = 0.0
    if powers.min() <= -0.5 + _POWER_MARGIN:
        raise InputError(
            f"kernel(t, s) grows as the distance from s = {end:g} to the power {powers.min():.3g}, so X would have "
            "infinite variance. The power must be above -1/2."
        )
    values *= (wanted / distances) ** powers[:, None]  # Undo the rounding of the nodes.
    return [
        _Segment(nodes[:-2], depth * _LOG_WEIGHTS * wanted[:-2], values[:, :-2]),
        _Segment(nodes[-2:-1], wanted[-2:-1], values[:, -2:-1], powers),
    ]


def _near_segments(kernel: TimeFunction, times: Array, left: float, right: float) -> list[_Segment]:
    width = right - left
    segments = _graded(kernel, times, right, -width / 2)
    if left < _NEAR * width:
        return segments + _graded(kernel, times, left, width / 2)
    nodes = left + width * _HALF_NODES
    return [*segments, _Segment(nodes, width * _HALF_WEIGHTS, evaluate("kernel", kernel, times[:, None], nodes))]


@dataclass
class _Cell:
    """K(t, ·) on one cell, for the times from number `first` on. The first `near` of them have `segments`."""

    left: float
    width: float
    first: int
    near: int
    coefficients: Array
    segments: list[_Segment]


def _cells(kernel: TimeFunction, times: Array, fewest: int) -> Iterator[_Cell]:
    for first, (start, stop) in enumerate(pairwise([0.0, *times])):
        parts = max(1, int(np.ceil(fewest * (stop - start) / times[-1] - _COUNT_ROUNDING)))
        for left, right in pairwise(np.linspace(start, stop, parts + 1)):
            width = right - left
            later = times[first:]
            near = later.size if left < _NEAR * width else int(np.searchsorted(later, right + _NEAR * width))
            segments = _near_segments(kernel, later[:near], left, right) if near else []
            coefficients = np.zeros((later.size, _ORDER))
            for segment in segments:
                coefficients[:near] += segment.moments(left, width)
            smooth = evaluate("kernel", kernel, later[near:, None], left + width * _NODES)
            coefficients[near:] = np.sqrt(width) * smooth @ _TO_LEGENDRE
            yield _Cell(left, width, first, near, coefficients, segments)


def kernel_covariance(kernel: TimeFunction, times: Array) -> Array:
    """The matrix of ∫ K(t_i, s) K(t_j, s) ds, for increasing positive times."""
    covariance = np.zeros((times.size, times.size))
    unresolved = np.zeros(times.size)
    batch: list[_Cell] = []
    for cell in _cells(kernel, times, _FEWEST_CELLS):
        near = slice(cell.first, cell.first + cell.near)
        close = cell.coefficients[: cell.near]
        covariance[near, near] += sum(segment.products() for segment in cell.segments) - close @ close.T
        unresolved[near.stop :] += np.sum(cell.coefficients[cell.near :, -2:] ** 2, axis=1)
        if len(batch) == _CELLS_PER_PRODUCT:
            _add_products(covariance, batch)
            batch = []
        batch.append(cell)
    _add_products(covariance, batch)
    if unresolved.max() > _UNRESOLVED_THRESHOLD * covariance.diagonal().max():
        warn_accuracy(
            "kernel(t, s) jumps or swings within a time step, so its covariance is integrated only roughly. "
            "Use more steps, or give the covariance itself to Gaussian."
        )
    return covariance


def _add_products(covariance: Array, cells: list[_Cell]) -> None:
    first = cells[0].first
    columns = np.hstack([np.pad(cell.coefficients, ((cell.first - first, 0), (0, 0))) for cell in cells])
    covariance[first:, first:] += columns @ columns.T


def kernel_rules(kernel: TimeFunction, times: Array, half_waves: int) -> Iterator[tuple[Array, Array]]:
    """Nodes and weights, cell by cell, for ∫ K(t, s) f(s) ds, where f has at most `half_waves` half waves.

    The weights have a row for each of the last times: those that reach the cell.
    """
    for cell in _cells(kernel, times, max(_FEWEST_CELLS, half_waves)):
        yield cell.left + cell.width * _NODES, np.sqrt(cell.width) * cell.coefficients @ _TO_LEGENDRE.T
