"""White noise with the ordinary product, as an Itô equation: A gains ½ B C⁻¹ B, and F gains ½ B C⁻¹ G.

C⁻¹ is dense, and A must stay sparse. With the diagonal D = B_ii / C_ii, and the remainders E = B − C D and
E' = B − D C,

    B C⁻¹ B = D B + B D − D C D + E' C⁻¹ E.

The last part is formed with the sparse Z of `CapacityInverse`. A multiplier's remainders are small except where it is
rough, so it is formed only there, and cut by size. True solves then restore the sum of each row, so what is cut acts
only on the differences between nearby nodes. Any other operator needs Z wherever it acts. If that is on too many nodes,
Z is accurate only at those where lumping would fail, such as boundaries and jumps.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem

from fechaos.fem.forms.assembled import Assembled
from fechaos.fem.forms.boundary import OFF_BOUNDARY
from fechaos.fem.forms.capacity_inverse import FEW_ENTRIES, CapacityInverse, ratio
from fechaos.fem.histories.history import History
from fechaos.fem.histories.product import product_history
from fechaos.support.errors import InputError
from fechaos.support.types import Array

_FEW_NODES = 250  # On so few, C⁻¹ itself has few entries.
_MOST_NODES = 8000  # at which Z is accurate. Their columns take seconds, and 100 entries of each are affordable.
_ROUGH_REMAINDER = 1e-2  # of a multiplier's drift nearby. A jump to zero gives 0.1, and smooth waves of ten cells less.
_ROUGH_LUMPING = 1e-3  # of C⁻¹ E u nearby, for a linear u: an error from which a node needs the true entries
_NEARBY = 10  # layers of nodes. Where a smooth multiplier passes through zero, it is not rough beside its size there.
_EDGE_CARE = 300.0  # times more on an edge. An error there acts as a flux, whose effect grows as the cells shrink.
_FALL = 3.0  # of the entries of C⁻¹ from one layer to the next, roughly
_MARGIN = 3  # layers around a rough node, over which its entries fall to a few per cent
_SMALL_ENTRY = 1e-4  # of the drift at both its nodes. Those that are cut add up to under 0.1 % of it.

Pair = Callable[[Any, Any], Any]


class StratonovichDrift:
    """For the `capacity` C on the `inner` degrees of freedom of a `basis`. B and G are over all of them."""

    def __init__(self, capacity: sp.csr_matrix, inner: Array, basis: skfem.CellBasis, is_lagrange: bool) -> None:
        self._inner = inner
        self._basis = basis
        self._is_lagrange = is_lagrange
        self._spread = sp.identity(capacity.shape[0], format="csr")[:, inner]
        self._roots = np.sqrt(np.abs(capacity.diagonal()))
        # Values and derivatives may be mixed, and are then only of like size in this scale.
        self._constant = np.ones(capacity.shape[0]) if is_lagrange else 1 / self._roots
        self._capacity_rows = capacity[inner]
        lumped = self._capacity_rows @ self._constant
        self._inverse = CapacityInverse(self._capacity_rows[:, inner], lumped, self._constant[inner])

    def matrix(self, operator: Assembled, only_multiplies: bool) -> Assembled:
        """½ B C⁻¹ B, as a sparse matrix."""
        return _bilinear(operator, operator, partial(self._squaring, only_multiplies))

    def load(self, operator: Assembled, additive: Assembled) -> Assembled:
        """½ B C⁻¹ G"""
        return _bilinear(operator, additive, lambda lefts, rights: self.half_product)

    def half_product(self, operator: sp.csr_matrix, loads: Array) -> Array:
        """½ B C⁻¹ times the `loads`, by true solves."""
        return operator @ self.rates_of(loads) / 2

    def rates_of(self, loads: Array) -> Array:
        """C⁻¹ times the `loads`, by true solves, and zero at Dirichlet values."""
        return self._spread @ self._inverse.solve(loads[self._inner])

    def _diagonal(self, matrix: sp.csr_matrix) -> sp.dia_matrix:
        """D"""
        return sp.diags(matrix.diagonal()[self._inner] / self._inverse.capacity.diagonal())

    def _squaring(self, only_multiplies: bool, lefts: list[sp.csr_matrix], rights: list[sp.csr_matrix]) -> Pair:
        """For any sums of the `lefts` and of the `rights`."""
        if not only_multiplies or len(self._inner) <= _FEW_NODES:
            return partial(self._squared, only_multiplies=only_multiplies, rough=None)
        left_nearby, left_roughness = self._roughness(lefts)
        right_nearby, right_roughness = self._roughness(rights)
        roughness = np.maximum(left_roughness, right_roughness) ** 2 * (left_nearby * right_nearby > 0)
        return partial(self._squared, only_multiplies=True, rough=self._roughest(roughness, _ROUGH_REMAINDER))

    def _roughness(self, multipliers: list[sp.csr_matrix]) -> tuple[Array, Array]:
        """Their size near each node, and that of their remainders over it."""
        sizes, remainders = np.zeros((2, len(self._inner)))
        for matrix in multipliers:
            rows = matrix[self._inner]
            sizes += self._row_sizes(rows)
            remainders += self._row_sizes(rows - self._inverse.capacity @ self._diagonal(matrix) @ self._spread.T)
        nearby = self._inverse.largest_nearby(sizes, _NEARBY)
        return nearby, ratio(remainders, nearby)

    def _squared(
        self, whole_left: sp.csr_matrix, whole_right: sp.csr_matrix, only_multiplies: bool, rough: Array | None
    ) -> sp.csr_matrix:
        """The last part is formed at the `rough` nodes of a multiplier, or for None wherever the operators act."""
        inner, capacity = self._inner, self._inverse.capacity
        left, right = whole_left[inner][:, inner], whole_right[inner]
        left_diagonal, right_diagonal = self._diagonal(whole_left), self._diagonal(whole_right) @ self._spread.T
        left_rest, right_rest = left - left_diagonal @ capacity, right - capacity @ right_diagonal
        product = left_diagonal @ right + left_rest @ right_diagonal
        if rough is None:
            product += left_rest @ (self._inverse_between(left_rest, right_rest) @ right_rest)
        elif rough.any():
            part = left_rest @ (self._inverse.sparse(rough, rough) @ right_rest)
            product += part if part.nnz <= FEW_ENTRIES else self._without_small(part, left, right)
        if only_multiplies:
            lacking = left @ self._inverse.solve(right @ self._constant) - product @ self._constant
            product += sp.diags(lacking / self._constant[inner]) @ self._spread.T
        return sp.csr_matrix(self._spread @ product / 2)

    def _row_sizes(self, rows: sp.csr_matrix) -> Array:
        """The size of each row over that of the capacity. The columns are the inner degrees of freedom, or all."""
        roots = self._roots if rows.shape[1] == len(self._roots) else self._inverse.roots
        return abs(rows) @ (1 / roots) / self._inverse.roots

    def _without_small(self, part: sp.csr_matrix, left: sp.csr_matrix, right: sp.csr_matrix) -> sp.csr_matrix:
        roots, entries = self._inverse.roots, sp.coo_matrix(part)
        row_sizes, column_sizes = self._row_sizes(left) * roots, self._spread @ (self._row_sizes(right) * roots)
        entries.data *= np.abs(entries.data) > _SMALL_ENTRY * row_sizes[entries.row] * column_sizes[entries.col]
        entries.eliminate_zeros()
        return sp.csr_matrix(entries)

    def _inverse_between(self, left_rest: sp.csr_matrix, right_rest: sp.csr_matrix) -> sp.csr_matrix:
        """Z for transports and operators, and on small meshes."""
        inverse = self._inverse
        if len(self._inner) <= _FEW_NODES:
            everywhere = np.ones(len(self._inner), bool)
            return inverse.sparse(everywhere, everywhere)
        acting = np.zeros(len(self._inner), bool)
        for rates in (self._row_sizes(left_rest.T), self._row_sizes(right_rest)):
            acting |= rates > OFF_BOUNDARY * inverse.largest_nearby(rates, 1)
        nearness = self._nearness_to(self._on_edges | (acting & inverse.largest_nearby(~acting, 1)))
        care = acting * (1 + _EDGE_CARE * nearness)
        if np.count_nonzero(acting) <= _MOST_NODES:
            return inverse.sparse(acting, care)
        if not (self._is_lagrange and inverse.can_lump):
            raise InputError(
                "White noise with product='ordinary' and a transport or an operator needs linear elements where it "
                f"acts on over {_MOST_NODES:,} unknowns. Use those, or a noise with a correlation time, or state "
                "the Itô form: the Wick product, with transport² / 2 more diffusion along a transport that has no "
                "divergence."
            )
        lumped = inverse.sparse(acting, np.zeros(len(acting), bool))
        roughness = nearness
        for slope in self._basis.doflocs:
            load = right_rest @ (slope - slope.mean())
            true = inverse.solve(load)
            error = np.abs(lumped @ load - true)
            floor = OFF_BOUNDARY**0.5 * self._row_sizes(right_rest) * np.ptp(slope)
            roughness = np.maximum(roughness, ratio(error, inverse.largest_nearby(np.abs(true) + floor, _NEARBY)))
        return inverse.sparse(acting, care * self._roughest(acting * roughness, _ROUGH_LUMPING))

    @cached_property
    def _on_edges(self) -> Array:
        """A mask of the nodes at boundaries and between subdomains, where a solution has layers and kinks."""
        basis = self._basis
        on_edge = np.zeros(basis.N, bool)
        on_edge[basis.get_dofs().all()] = True
        for cells in (basis.mesh.subdomains or {}).values():
            inside, outside = basis.element_dofs[:, cells], np.delete(basis.element_dofs, cells, axis=1)
            on_edge[np.intersect1d(inside, outside)] = True
        return abs(self._capacity_rows) @ on_edge > 0

    def _nearness_to(self, nodes: Array) -> Array:
        """1 at the nodes of a mask, and falling from there as the entries of C⁻¹ do."""
        nearness = 1.0 * nodes
        for _ in range(_NEARBY):
            nearness = np.maximum(nearness, self._inverse.largest_nearby(nearness, 1) / _FALL)
        return nearness

    def _roughest(self, roughness: Array, limit: float) -> Array:
        """A mask of the rough nodes and their margin, or of the roughest if they are too many."""
        roughness = self._inverse.largest_nearby(roughness, _MARGIN)
        least = np.partition(roughness, -_MOST_NODES)[-_MOST_NODES] if len(roughness) > _MOST_NODES else 0.0
        return roughness > max(least, limit)


def _bilinear(first: Assembled, second: Assembled, pair_for: Callable[[list[Any], list[Any]], Pair]) -> Assembled:
    """A bilinear function of two data, either of which may vary in time.

    `pair_for` makes that function for the values that it is to take, each at its largest in the run.
    """

    def product(left: Any, right: Any) -> Any:
        return pair_for([left], [right])(left, right)

    def paired(left: History, right: History, saved_times: Array) -> History:
        return _paired(left, right, pair_for(_largest(left), _largest(right)), saved_times)

    return Assembled.bilinear_in(first, second, product, paired)


def _largest(history: History) -> list[Any]:
    peaks = np.abs(history.signal.values).max(axis=0)
    return [peak * value for peak, value in zip(peaks, history.values, strict=True)]


def _paired(left: History, right: History, pair: Pair, saved_times: Array) -> History:
    """The products of the coefficients are found with unit vectors standing for the values."""
    rows = replace(left, values=list(np.eye(len(left.values))[:, :, None]))
    columns = replace(right, values=list(np.eye(len(right.values))[:, None, :]))

    def assembled(shape: Array) -> Any:
        mixtures = [sum(weight * value for weight, value in zip(row, right.values, strict=True)) for row in shape]
        return sum(pair(value, mixture) for value, mixture in zip(left.values, mixtures, strict=True))

    return product_history(rows, columns, saved_times).mapped(assembled)
