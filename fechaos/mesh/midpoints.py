"""The nodes of quadratic cells.

Each such node lies midway between two corners: the ends of an edge, or of a diagonal of a face or a hexahedron.
Looking nodes up by that pair serves whole cells and the simplices split from them alike.
"""

from collections import defaultdict

import numpy as np
from scipy.optimize import linear_sum_assignment

from fechaos.mesh.raw import NO_NODE, Block, Labels, RawMesh
from fechaos.mesh.shapes import HEXAHEDRON, Corners, Shape
from fechaos.support.types import Array

_BODY_DIAGONALS = [(0, 6), (1, 7), (2, 4), (3, 5)]
_SAMPLE = 2000  # cells from which the order of a file's nodes is told


class Midpoints:
    """The node between two corners. Nodes that the file lacks are interpolated and added to `raw`."""

    def __init__(self, raw: RawMesh, blocks: list[Block], cells: list[Block]) -> None:
        """`blocks` are the file's cells with all their nodes, and `cells` the distinct ones."""
        self._raw = raw
        self._keys = self._nodes = np.zeros(0, dtype=np.int64)
        self._read(blocks)
        for block in cells:
            for face in block.shape.quadrilaterals:
                sides: list[tuple[int, ...]] = [(face[i - 1], face[i]) for i in range(4)]
                self._add_centres(block.nodes, [face[::2], face[1::2]], sides)
            if block.shape is HEXAHEDRON:
                self._add_centres(block.nodes, list(_BODY_DIAGONALS), HEXAHEDRON.edges)

    def between(self, pairs: Array) -> Array:
        """The node for each pair of corners, which run along the last axis of `pairs`."""
        keys = _keys(pairs)
        lacking = Labels(self._keys).find(keys) < 0
        if lacking.any():
            straight = pairs[lacking][np.unique(keys[lacking], return_index=True)[1]]
            self._record(straight, self._raw.add_nodes(straight, np.full(2, 0.5)))
        return self._nodes[Labels(self._keys).find(keys)]

    def _record(self, pairs: Array, nodes: Array) -> None:
        """Note the nodes of pairs that have none yet."""
        keys, nodes = _keys(pairs).ravel(), nodes.ravel()
        given = nodes != NO_NODE
        self._keys, first = np.unique(np.concatenate([self._keys, keys[given]]), return_index=True)
        self._nodes = np.concatenate([self._nodes, nodes[given]])[first]

    def _read(self, blocks: list[Block]) -> None:
        kinds = defaultdict(list)
        for block in blocks:
            if block.nodes.shape[1] > block.shape.corners:
                kinds[block.shape, block.nodes.shape[1]].append(block.nodes)
        centres = []
        for (shape, _), parts in kinds.items():
            nodes = np.concatenate(parts)
            columns, edges = _columns(self._raw.points, shape, nodes), len(shape.edges)
            self._record(nodes[:, shape.edges], nodes[:, columns[:edges]])
            for pairs, column in zip(_places(shape)[edges:], columns[edges:], strict=False):
                centres.append((nodes[:, pairs], nodes[:, [column] * len(pairs)]))
        for ends, nodes in centres:  # after all edges, for a diagonal of a collapsed face is an edge too
            self._record(ends, nodes)

    def _add_centres(self, corners: Array, diagonals: list[Corners], edges: list[Corners]) -> None:
        """Give a face or a hexahedron that has no central node the one that its serendipity map implies."""
        corners = corners[(Labels(self._keys).find(_keys(corners[:, diagonals])) < 0).any(axis=1)]
        if len(corners):
            ends = sorted({corner for edge in edges for corner in edge})
            sources = np.hstack([corners[:, ends], self.between(corners[:, edges])])
            weights = np.repeat([-0.25, (1 + len(ends) / 4) / len(edges)], [len(ends), len(edges)])
            self._record(corners[:, diagonals], self._raw.add_nodes(sources, weights).repeat(len(diagonals)))


def _keys(pairs: Array) -> Array:
    one, other = pairs[..., 0].astype(np.int64), pairs[..., 1].astype(np.int64)
    return np.asarray(np.minimum(one, other) << 32 | np.maximum(one, other))


def _places(shape: Shape) -> list[list[Corners]]:
    """For each edge, four-sided face and interior, the pairs of corners on either side of its node."""
    places = [[edge] for edge in shape.edges] + [[face[::2], face[1::2]] for face in shape.quadrilaterals]
    return [*places, list(_BODY_DIAGONALS)] if shape is HEXAHEDRON else places


def _columns(points: Array, shape: Shape, nodes: Array) -> Array:
    """The column of `nodes` that holds each of the shape's places.

    Formats order these nodes differently, and converters often keep the wrong order. So it is taken from the
    coordinates, as the assignment with the least squared distance between the nodes and their places.
    """
    sample = nodes[:: 1 + len(nodes) // _SAMPLE]
    located = points[sample] - points[sample[:, :1]]
    located /= np.abs(located[:, : shape.corners]).max(axis=(1, 2), keepdims=True)
    places = _places(shape)[: nodes.shape[1] - shape.corners]
    centres = np.stack([located[:, np.ravel(pairs)].mean(axis=1) for pairs in places], axis=1)
    distances = ((centres[:, :, None] - located[:, None, shape.corners :]) ** 2).sum(axis=3)
    given = sample[:, None, shape.corners :] != NO_NODE
    return shape.corners + linear_sum_assignment((distances * given).sum(axis=0))[1]
