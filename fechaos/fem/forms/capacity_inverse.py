"""The inverse of the capacity matrix C: true solves, and a sparse Z ≈ C⁻¹ that is accurate where that is asked for.

The entries of C⁻¹ fall by a factor of 2 to 4 from node to node on any mesh. So its columns are found on patches, and
cut by their size. What is cut, and all that lies away from the chosen nodes, is lumped: Z gives the true solution for
the load of a constant. That makes it right to second order for any smooth solution, however much is cut.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from fechaos.linalg.lu.block import sparse_solver
from fechaos.linalg.lu.ordering import nested_dissection
from fechaos.linalg.symmetry import is_symmetric
from fechaos.support.chunks import chunks
from fechaos.support.types import Array

FEW_ENTRIES = 60_000  # Products and LU factors with so many cost next to nothing, so none of them need be cut.
_MOST_ENTRIES = 800_000  # of Z. With more, the LU factors of a run take several seconds each.
_LEAST_ENTRY = 1e-9  # of the diagonal of C⁻¹: smaller entries are never stored
_SMALL = 5e-5  # The same, beyond the few entries. All that is then cut comes to about 0.1 % of the fastest rates.
_SMALL_WITH_CARE = 1e-7  # Nor is anything below this kept where more care is asked for.
_PATCH_COLUMNS = 512  # are found together, so that the margin is not most of the patch
_PATCH_MARGIN = 12  # layers of nodes, over which a column falls below what is kept
_LARGE_PATCH = 8000  # nodes. The margin stops there, as in 3D, where the far entries are not affordable anyway,
_LEAST_MARGIN = 4  # but not before the entries have fallen to a per cent.
_SMALL_PATCH = 2000  # nodes. A larger one has more than few entries that are not small.
_COLUMN_ENTRIES = 400  # are stored at most, on average: only 3D has more that are not small
_LEAST_LUMPED = 0.2  # of the diagonal of C. The vertices of quadratic triangles have no lumped capacity at all.


class CapacityInverse:
    """Of the `capacity` among some unknowns. `lumped` is the load of a constant on them."""

    def __init__(self, capacity: sp.csr_matrix, lumped: Array, constant: Array) -> None:
        self.capacity = capacity
        self._lumped = lumped
        self.roots = np.sqrt(np.abs(capacity.diagonal()))
        self._lumped_shares = lumped / (self.roots**2 * constant)
        self._columns: dict[int, sp.csc_matrix] = {}
        self._latest: tuple[bytes, sp.csr_matrix] | None = None

    @property
    def can_lump(self) -> bool:
        """Whether Z is sound away from the chosen nodes too."""
        return bool(self._lumped_shares.min() > _LEAST_LUMPED)

    @cached_property
    def solve(self) -> Callable[[Array], Array]:
        return sparse_solver(self.capacity)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "solve"}

    def largest_nearby(self, values: Array, layers: int) -> Array:
        """At each node, the largest of the `values` within so many layers of nodes."""
        for _ in range(layers):
            values = np.maximum.reduceat(values[self.capacity.indices], self.capacity.indptr[:-1])
        return values

    def sparse(self, loaded: Array, care: Array) -> sp.csr_matrix:
        """Z between the nodes of the mask `loaded`.

        It has the true entries between the nodes with some `care`, which multiplies their sizes when they are cut.
        """
        key = loaded.tobytes() + care.tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._lumping_the_rest(self._cut(care), loaded)
        return self._latest[1]

    def _cut(self, care: Array) -> sp.csr_matrix:
        chosen = care > 0
        size = len(chosen)
        if not chosen.any():
            return sp.csr_matrix((size, size))
        touched = [number for number, nodes in enumerate(self._patches) if chosen[nodes].any()]
        found = sp.hstack([self._columns_of(number) for number in touched], format="coo")
        rows, columns = found.row, np.concatenate([self._patches[number] for number in touched])[found.col]
        sizes = np.abs(found.data) * chosen[rows] * chosen[columns] * np.maximum(care[rows], care[columns])
        count = int(np.clip(np.count_nonzero(sizes > _SMALL), FEW_ENTRIES, _MOST_ENTRIES))
        kept = sizes > _size_beyond(sizes, count)
        rows, columns = rows[kept], columns[kept]
        values = found.data[kept] / (self.roots[rows] * self.roots[columns])
        inverse = sp.csr_matrix((values, (rows, columns)), (size, size))
        return (inverse + inverse.T) / 2 if is_symmetric(self.capacity) else inverse

    @cached_property
    def _patches(self) -> list[Array]:
        order = nested_dissection(self.capacity)
        return [order[part] for part in chunks(len(order), 1, _PATCH_COLUMNS)]

    def _columns_of(self, patch: int) -> sp.csc_matrix:
        """Those of the inverse of C with a unit diagonal."""
        if patch not in self._columns:
            nodes = self._patches[patch]
            around = self._around(nodes)
            solve = self.solve if len(around) == len(self.roots) else sparse_solver(self.capacity[around][:, around])
            block = self.roots[around, None] * solve((around[:, None] == nodes) * self.roots[nodes])
            rows, columns = np.nonzero(
                np.abs(block) > (_LEAST_ENTRY if len(around) < _SMALL_PATCH else _SMALL_WITH_CARE)
            )
            values = block[rows, columns]
            kept = np.abs(values) > _size_beyond(np.abs(values), _COLUMN_ENTRIES * _PATCH_COLUMNS)
            places = around[rows[kept]], columns[kept]
            self._columns[patch] = sp.csc_matrix((values[kept], places), (len(self.roots), len(nodes)))
        return self._columns[patch]

    def _around(self, nodes: Array) -> Array:
        inside = np.zeros(len(self.roots), bool)
        inside[nodes] = True
        for layer in range(_PATCH_MARGIN):
            wider = self.largest_nearby(inside, 1)
            if layer >= _LEAST_MARGIN and np.count_nonzero(wider) > _LARGE_PATCH:
                break
            inside = wider
        return np.flatnonzero(inside)

    def _lumping_the_rest(self, inverse: sp.csr_matrix, loaded: Array) -> sp.csr_matrix:
        """On the diagonal. A node without a lumped capacity takes it in the entries for its neighbours."""
        load = loaded * self._lumped
        true = self.solve(load)
        carries = loaded & (np.abs(self._lumped_shares) > _LEAST_LUMPED)
        if (loaded & ~carries).any():
            links = sp.diags(1.0 * (loaded & ~carries)) @ abs(self.capacity) @ sp.diags(carries * np.sign(load))
            change = sp.diags(ratio(true - inverse @ load, links @ load)) @ links
            inverse = inverse + change + change.T
        return sp.csr_matrix(inverse + sp.diags(ratio(true - inverse @ load, carries * load)))


def _size_beyond(sizes: Array, count: int) -> float:
    """What no more than `count` of the sizes exceed."""
    return 0.0 if len(sizes) <= count else float(np.partition(sizes, -count - 1)[-count - 1])


def ratio(above: Array, below: Array) -> Array:
    """Zero where there is nothing below."""
    return np.divide(above, below, out=np.zeros(len(above)), where=below != 0)
