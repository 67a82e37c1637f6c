"""A mesh as its file holds it, before it is checked and cleaned."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fechaos.mesh.rows import rows_by_value
from fechaos.mesh.shapes import SHAPE_OF, Shape
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

MAX_COUNT = 50_000_000  # of nodes, and of cells: more than can be solved on, so a larger claim is likely damage
MAX_BYTES = 8 * 2**30  # of a file, and of an array in it once unpacked
NO_NODE = -1  # stands for a mid-side node that the file leaves out


@dataclass
class Block:
    """Cells of one shape. A row of `nodes` holds the corners, then the other nodes in any one order.

    `groups` maps names to row numbers, and the arrays of `data` have a row for each cell.
    """

    shape: Shape
    nodes: Array
    groups: dict[str, Array] = field(default_factory=dict)
    data: dict[str, Array] = field(default_factory=dict)
    owners: Array | None = None  # if these are sides of cells: the corners of the cell that each faces out of
    turned: set[str] = field(default_factory=set)  # groups in which the cells face against the order of their nodes

    @classmethod
    def of(cls, dim: int, nodes: Array, group: str | None = None) -> "Block":
        """Cells of dimension `dim`, whose shape follows from their number of nodes, and which are all in `group`."""
        if (dim, nodes.shape[1]) not in SHAPE_OF:
            raise unsupported(f"{dim}D cells with {nodes.shape[1]} nodes")
        groups = {} if group is None else {group: np.arange(len(nodes))}
        return cls(SHAPE_OF[dim, nodes.shape[1]], nodes.astype(np.int64, copy=False), groups)

    @property
    def corners(self) -> Array:
        return self.nodes[:, : self.shape.corners]

    def add_group(self, name: str, rows: Array | None = None) -> None:
        """Put `rows`, by default all, in the group `name`."""
        rows = np.arange(len(self.nodes)) if rows is None else rows
        self.groups[name] = np.concatenate([self.groups[name], rows]) if name in self.groups else rows

    def add_numbered_groups(self, numbers: Array, names: dict[int, str] | None = None, with_zero: bool = False) -> None:
        """Group the cells by their `numbers`. A group that has no name goes by its number.

        In most formats 0 stands for no group. `with_zero` makes it a group like any other.
        """
        for number, rows in rows_by_value(numbers):
            if number or with_zero:
                self.add_group((names or {}).get(number) or str(number), rows)

    def facets(self, side: int, rows: Array) -> "Block":
        """The facet number `side` of each of the cells `rows`."""
        block = Block.of(self.shape.dim - 1, self.nodes[rows][:, self.shape.facets[side]])
        block.owners = self.corners[rows]
        return block

    def keep(self, mask: Array) -> None:
        """Drop the cells outside `mask`."""
        numbers = np.cumsum(mask) - 1
        self.nodes, self.owners = self.nodes[mask], None if self.owners is None else self.owners[mask]
        self.groups = {name: numbers[rows[mask[rows]]] for name, rows in self.groups.items()}
        self.data = {name: values[mask] for name, values in self.data.items()}


@dataclass
class RawMesh:
    """Points, a row each, and cells of every dimension, which count the points from 0."""

    points: Array = field(default_factory=lambda: np.zeros((0, 3)))
    blocks: list[Block] = field(default_factory=list)
    point_data: dict[str, Array] = field(default_factory=dict)
    node_sets: dict[str, Array] = field(default_factory=dict)
    outer_only: set[str] = field(default_factory=set)  # groups whose facets count only on the outer boundary
    # Reads the nodes that a file declares one: for each link, its dimension and its pairs of shape (2, count).
    periodic_links: Callable[[], list[tuple[int, Array]]] = list
    doubts: list[str] = field(default_factory=list)  # to be given as warnings

    @property
    def dim(self) -> int:
        """The highest dimension of its blocks."""
        return max((block.shape.dim for block in self.blocks), default=0)

    def add_node_set(self, name: str, nodes: Array) -> None:
        """Put `nodes` in the set `name`, beside those that it has."""
        self.node_sets[name] = np.concatenate([self.node_sets.get(name, nodes[:0]), nodes])

    def add_nodes(self, sources: Array, weights: Array) -> Array:
        """Add a node for each row of `sources`, with their weighted coordinates and data. Gives the new numbers."""
        terms = list(zip(sources.T, np.broadcast_to(weights, sources.shape).T, strict=True))

        def extended(values: Array) -> Array:
            first = values[sources[:, 0]].astype(float)
            steps = ((weight * (values[column] - first).T).T for column, weight in terms)
            return np.concatenate([values, first + sum(steps)])

        numbers = len(self.points) + np.arange(len(sources))
        if len(sources):
            self.points = extended(self.points)
            self.point_data = {name: extended(values) for name, values in self.point_data.items()}
        return numbers


class Labels:
    """The labels that a file gives its nodes or cells, which need be neither consecutive nor in order."""

    def __init__(self, labels: Array) -> None:
        self._order = np.argsort(labels, kind="stable")
        self.sorted = labels[self._order]
        self._consecutive = bool((np.diff(self.sorted) == 1).all())  # as in most files, and then no search is needed

    def find(self, labels: Array) -> Array:
        """The first row with each label, or -1."""
        if not len(self.sorted):
            return np.full(labels.shape, -1)
        ranks = labels - self.sorted[0] if self._consecutive else np.searchsorted(self.sorted, labels)
        ranks = ranks.clip(0, len(self.sorted) - 1)
        return np.where(self.sorted[ranks] == labels, self._order[ranks], -1)

    def rows(self, labels: Array) -> Array:
        """The row of each node label, all of which must exist."""
        rows = self.find(labels)
        if (rows < 0).any():
            raise damaged(f"it refers to node {labels[rows < 0][0]}, which does not exist")
        return rows

    def optional_rows(self, labels: Array) -> Array:
        """The same in a deck that writes 0 for a node that is left out."""
        rows, given = np.full(labels.shape, NO_NODE), labels != 0
        rows[given] = self.rows(labels[given])
        return rows


def node_labels(labels: Array, points: Array) -> Labels:
    """The labels of `points`. One may be repeated only for the same point."""
    known = Labels(labels)
    first = known.find(labels)
    clashes = (first != np.arange(len(labels))) & (points[first] != points).any(axis=1)
    if clashes.any():
        raise MeshError(f"node {labels[clashes][0]} is defined twice, in different places. Renumber the nodes.")
    return known


def damaged(detail: str) -> MeshError:
    return MeshError(f"the file is truncated or corrupt: {detail}. Copy or export it again.")


def unsupported(cells: str) -> MeshError:
    return MeshError(
        f"it holds {cells}, which cannot be used. Export lines, triangles, quadrilaterals, tetrahedra, pyramids, "
        "prisms or hexahedra, of first or second order."
    )


def within_limit(count: int, what: str, limit: int = MAX_COUNT) -> int:
    """`count`, unless it is negative or more than can be loaded."""
    if count < 0:
        raise damaged(f"it claims {count} {what}")
    if count > limit:
        raise MeshError(
            f"it claims {count:,} {what}, and the limit is {limit:,}. "
            "If the file is not corrupt, export a coarser mesh."
        )
    return count
