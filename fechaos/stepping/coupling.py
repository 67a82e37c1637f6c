"""Which coefficient feeds which in the S-system, cut into the panels that the stepper works on.

u_α gains √α_v (B_l u_{α−ε_v} + G_{l,α−ε_v}) times the integral of mode v, for each variable v of α that belongs to a
noise l. Each such gain is an edge. Many edges need the same product B_l u, which is formed once for a panel, or once
for a whole degree where that is affordable.

With the ordinary product each edge also runs the other way, since ξ H_n = √(n+1) H_{n+1} + √n H_{n−1}. There the
children are summed first, so that B_l is again applied once for each parent.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.linalg.costs import THREAD_SECONDS
from fechaos.stepping.system import System
from fechaos.support.types import Array

SHARED_FRACTION = 0.2  # of the state that the products of a whole degree may take; `footprint` counts on it
SHARED_BYTES = 1 << 25  # Products this small are kept whatever the size of the state.
_SHARING_GAIN = 1.5  # A panel's own products stay in the cache, so sharing must save this factor of the work.
_NARROWEST_PANEL = 8  # columns, one vector register


@dataclass(frozen=True)
class Edges:
    """Row `target` gains weight · (the integral of mode `variable`) · (vector `origin`). Variable -1 is time."""

    target: Array
    origin: Array
    variable: Array
    weight: Array

    def __len__(self) -> int:
        return len(self.target)

    def within(self, rows: slice, copies: int) -> "Edges":
        """Those into `rows`, with targets as columns of that panel. They must be in order of target."""
        first, last = np.searchsorted(self.target, [rows.start, rows.stop])
        # In order of origin, one addition need not wait for the one before.
        part = first + np.argsort(self.origin[first:last], kind="stable")
        return Edges(
            (self.target[part] - rows.start) * copies, self.origin[part], self.variable[part], self.weight[part]
        )


@dataclass(frozen=True)
class Products:
    """The products B_l u that some edges need: runs (matrix, parent's column, own column, length)."""

    runs: Array
    width: int


@dataclass(frozen=True)
class Panel:
    """Indices that are stepped together. With no `products` of its own, a panel reads those of its level."""

    rows: slice
    products: Products | None
    parents: Edges
    source: Edges
    additive: Edges


@dataclass(frozen=True)
class Feedback:
    """From a degree to the one below: children are summed into `width` columns, one for each pair (matrix, parent).

    `runs` then apply the matrices, and column `pairs[k]` goes to the parent's column `parents[k]`.
    """

    children: Edges
    width: int
    runs: Array
    pairs: Array
    parents: Array


@dataclass(frozen=True)
class Level:
    rows: slice
    products: Products | None
    panels: list[Panel]
    threaded: bool
    feedback: Feedback | None


class Coupling:
    """The edges of an index set under a system's operators and data."""

    def __init__(self, system: System, indices: IndexSet) -> None:
        self.indices = indices
        self._space = system.space
        variables = indices.variables
        matrix_of_variable = np.where(
            variables.belong_to(system.acting), np.searchsorted(system.acting, variables.sources), -1
        )
        self._is_ordinary = variables.belong_to(system.ordinary)
        self._parents = [_no_edges()]
        for degree, lower in enumerate(indices.levels[:-1], 1):
            child, parent, variable, power = indices.parents(degree)
            acts = matrix_of_variable[variable] >= 0
            # The origin names a pair: a matrix, and a parent counted within its level.
            pair = matrix_of_variable[variable] * (lower.stop - lower.start + 1) + parent - lower.start
            self._parents.append(Edges(child[acts], pair[acts], variable[acts], np.sqrt(power[acts])))
        self._source = _source_edges(system, indices)
        self._additive = _additive_edges(system, indices)

    def levels(self, copies: int, threads: int) -> list[Level]:
        """The plan for `copies` vectors an index."""
        return [self._level(degree, copies, threads) for degree in range(len(self._parents))]

    def _level(self, degree: int, copies: int, threads: int) -> Level:
        space = self._space
        rows = self.indices.levels[degree]
        edges = self._parents[degree]
        lower = self.indices.levels[degree - 1]
        span = lower.stop - lower.start + 1
        threaded = (rows.stop - rows.start) * copies * space.column_seconds > THREAD_SECONDS
        slices = _panel_rows(rows, copies, space.panel_width, threads if threaded else 1)
        by_panel = [_products(edges.within(part, copies), span, copies) for part in slices]
        shared, shared_edges = _products(edges, span, copies)
        affordable = max(SHARED_FRACTION * len(self.indices) * copies, SHARED_BYTES / (8 * space.size))
        separate_width = sum(products.width for products, _ in by_panel)
        sharing = shared.width <= affordable and separate_width > _SHARING_GAIN * shared.width
        panels = [
            Panel(
                part,
                None if sharing else products,
                shared_edges.within(part, copies) if sharing else parents,
                self._source.within(part, copies),
                self._additive.within(part, copies),
            )
            for part, (products, parents) in zip(slices, by_panel, strict=True)
        ]
        return Level(rows, shared if sharing else None, panels, threaded, self._feedback(degree, span, copies))

    def _feedback(self, degree: int, span: int, copies: int) -> Feedback | None:
        edges = self._parents[degree]
        kept = self._is_ordinary[edges.variable]
        if not kept.any():
            return None
        edges = Edges(edges.target[kept], edges.origin[kept], edges.variable[kept], edges.weight[kept])
        products, placed = _products(edges, span, copies)
        children = (edges.target - self.indices.levels[degree].start) * copies
        runs = products.runs.copy()
        runs[:, 1] = runs[:, 2]
        pairs = np.unique(edges.origin)
        summing = Edges(placed.origin, children, edges.variable, edges.weight)
        return Feedback(summing, products.width, runs, np.arange(len(pairs)) * copies, pairs % span * copies)


def _panel_rows(rows: slice, copies: int, width: int, threads: int) -> list[slice]:
    count = rows.stop - rows.start
    most = max(width // copies, 1)
    if count < threads * most and count * copies >= _NARROWEST_PANEL * threads:
        most = math.ceil(count / threads)
    return [slice(*ends) for ends in pairwise([*range(rows.start, rows.stop, most), rows.stop])]


def _products(edges: Edges, span: int, copies: int) -> tuple[Products, Edges]:
    """The distinct pairs of some edges, and those edges with their origins as columns of the products."""
    pairs, column = np.unique(edges.origin, return_inverse=True)
    first = np.flatnonzero(np.diff(pairs, prepend=-2) != 1)
    matrix, parent = np.divmod(pairs[first], span)
    runs = np.column_stack([matrix, parent * copies, first * copies, np.diff(first, append=len(pairs)) * copies])
    return Products(runs, len(pairs) * copies), Edges(edges.target, column * copies, edges.variable, edges.weight)


def _no_edges() -> Edges:
    return _sorted_edges([])


def _sorted_edges(edges: list[tuple[int, int, int, float]]) -> Edges:
    target, origin, variable, weight = np.array(sorted(edges), dtype=float).reshape(-1, 4).T
    return Edges(target.astype(np.int64), origin.astype(np.int64), variable.astype(np.int64), weight.copy())


def _source_edges(system: System, indices: IndexSet) -> Edges:
    rows = [indices.position(index) for index in system.source.indices]
    return _sorted_edges([(row, column, -1, 1.0) for column, row in enumerate(rows) if row is not None])


def _additive_edges(system: System, indices: IndexSet) -> Edges:
    """G_{l,β} feeds β + ε_kl for every mode k."""
    edges = []
    for column, (term, index) in enumerate(zip(system.additive.terms, system.additive.indices, strict=True)):
        parent = indices.position(index)
        if parent is None:
            continue
        variables = np.flatnonzero(indices.variables.sources == term)
        for variable, row in zip(variables, indices.find(indices.keys[parent] + indices.codes[variables]), strict=True):
            if row >= 0:
                edges.append((row, column, int(variable), np.sqrt(np.sum(indices.table[row] == variable))))
    return _sorted_edges(edges)
