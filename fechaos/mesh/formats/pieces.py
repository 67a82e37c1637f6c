"""One mesh from pieces that repeat the nodes between them."""

import numpy as np

from fechaos.mesh.raw import RawMesh


def assembled(pieces: list[RawMesh]) -> RawMesh:
    """The pieces, used up. Nodes are one if they have the very same place."""
    if not pieces:
        return RawMesh()
    points = np.concatenate([piece.points for piece in pieces])
    sizes = [len(piece.points) for piece in pieces]
    owner, starts = np.repeat(np.arange(len(pieces)), sizes), np.cumsum([0, *sizes])
    survivor = np.arange(len(points))
    if len(pieces) > 1:
        places = points + 0.0  # -0.0 + 0.0 is 0.0
        _, first, inverse = np.unique(places, axis=0, return_index=True, return_inverse=True)
        twin = first[inverse.ravel()]
        survivor = np.where(owner[twin] == owner, survivor, twin)  # Twins within one piece are a crack.
    raw = RawMesh(points)
    for piece, start, end in zip(pieces, starts, starts[1:], strict=False):
        numbers = survivor[start:end]
        for block in piece.blocks:
            if block.nodes.min(initial=0) < 0:
                raise IndexError("a cell refers to a node that does not exist")
            block.nodes = numbers[block.nodes]
            block.owners = None if block.owners is None else numbers[block.owners]
        for name, nodes in piece.node_sets.items():
            raw.add_node_set(name, numbers[nodes])
        for name, values in piece.point_data.items():
            if name not in raw.point_data:
                raw.point_data[name] = np.full((len(points), *values.shape[1:]), np.nan)
            raw.point_data[name][numbers] = values
        raw.blocks += piece.blocks
        raw.doubts += piece.doubts
    return raw
