"""Repeated cells and repeated nodes."""

import numpy as np
from scipy.spatial import KDTree

from fechaos.mesh.measures import SAME_PLACE
from fechaos.mesh.raw import NO_NODE, Block, RawMesh
from fechaos.mesh.rows import clusters, distinct_rows
from fechaos.support.types import Array


def distinct_cells(blocks: list[Block]) -> tuple[list[Block], list[Array]]:
    """The corners of the distinct cells, in one block a shape, and the numbers among them of each block's cells."""
    distinct: list[Block] = []
    numbers: dict[int, Array] = {}
    for shape in dict.fromkeys(block.shape for block in blocks):
        members = [index for index, block in enumerate(blocks) if block.shape is shape]
        corners = np.concatenate([blocks[index].corners for index in members])
        first, inverse = distinct_rows(np.sort(corners, axis=1))
        kept = np.sort(first)  # in the order of the file
        rank = np.zeros(len(corners), dtype=np.int64)
        rank[kept] = sum(len(block.nodes) for block in distinct) + np.arange(len(kept))
        ends = np.cumsum([len(blocks[index].nodes) for index in members])
        numbers.update(zip(members, np.split(rank[first[inverse]], ends[:-1]), strict=True))
        distinct.append(Block(shape, corners[kept]))
    return distinct, [numbers[index] for index in range(len(blocks))]


def merge_nodes(raw: RawMesh, cells: list[Block]) -> None:
    """Wherever corners of `cells` coincide, make all of `raw` use the first of them."""
    reach = SAME_PLACE * _shortest_edges(raw.points, cells)
    corners = np.flatnonzero(np.isfinite(reach))
    if not len(corners):
        return
    cluster = clusters(corners[_close_pairs(raw.points[corners], reach[corners])], len(reach))
    survivor = np.unique(cluster, return_index=True)[1][cluster]
    for block in raw.blocks:
        block.nodes = np.where(block.nodes == NO_NODE, NO_NODE, survivor[block.nodes])
    raw.node_sets = {name: survivor[nodes] for name, nodes in raw.node_sets.items()}


def _shortest_edges(points: Array, cells: list[Block]) -> Array:
    shortest = np.full(len(points), np.inf)
    for block in cells:
        for edge in block.shape.edges:
            one, other = block.nodes[:, edge].T
            lengths = np.where(one == other, np.inf, np.linalg.norm(points[one] - points[other], axis=1))
            np.minimum.at(shortest, one, lengths)
            np.minimum.at(shortest, other, lengths)
    return shortest


def _close_pairs(points: Array, reach: Array) -> Array:
    """Pairs, of shape (2, count), that link all points within each other's reach."""
    tree = KDTree(points, balanced_tree=False)
    crowded = np.flatnonzero(tree.query(points, k=2)[0][:, 1] <= reach)
    firsts = np.array([min(near) for near in tree.query_ball_point(points[crowded], reach[crowded])], dtype=np.int64)
    mutual = np.linalg.norm(points[crowded] - points[firsts], axis=1) <= reach[firsts]
    return np.array([crowded[mutual], firsts[mutual]])
