"""The shapes of cells, with their corners numbered as in VTK, Gmsh and Abaqus."""

from dataclasses import dataclass
from functools import cached_property

Corners = tuple[int, ...]


@dataclass(frozen=True)
class Shape:
    """A cell's shape. Its `facets` all turn the same way, and stand in the order of Abaqus's S1, S2, ..."""

    name: str
    dim: int
    corners: int
    facets: tuple[Corners, ...]
    node_counts: tuple[int, ...]  # of the linear and quadratic cells of this shape

    @property
    def is_simplex(self) -> bool:
        return self.corners == self.dim + 1

    @cached_property
    def edges(self) -> list[Corners]:
        if self.dim == 1:
            return [(0, 1)]
        return sorted({tuple(sorted((facet[i - 1], facet[i]))) for facet in self.facets for i in range(len(facet))})

    @cached_property
    def quadrilaterals(self) -> list[Corners]:
        """The four-sided faces, each with its corners in turn."""
        return [(0, 1, 2, 3)] if self is QUADRILATERAL else [facet for facet in self.facets if len(facet) == 4]


def _facets(text: str) -> tuple[Corners, ...]:
    return tuple(tuple(map(int, word)) for word in text.split())


POINT = Shape("point", 0, 1, (), (1,))
LINE = Shape("line", 1, 2, _facets("0 1"), (2, 3))
TRIANGLE = Shape("triangle", 2, 3, _facets("01 12 20"), (3, 6))
QUADRILATERAL = Shape("quadrilateral", 2, 4, _facets("01 12 23 30"), (4, 8, 9))
TETRAHEDRON = Shape("tetrahedron", 3, 4, _facets("012 031 132 230"), (4, 10))
PYRAMID = Shape("pyramid", 3, 5, _facets("0123 041 142 243 340"), (5, 13, 14))
PRISM = Shape("prism", 3, 6, _facets("012 354 0341 1452 2530"), (6, 15, 18))
HEXAHEDRON = Shape("hexahedron", 3, 8, _facets("0123 4765 0451 1562 2673 3740"), (8, 20, 27))

# Dimension and node count tell the shape of every linear or quadratic cell.
SHAPE_OF = {
    (shape.dim, count): shape
    for shape in (POINT, LINE, TRIANGLE, QUADRILATERAL, TETRAHEDRON, PYRAMID, PRISM, HEXAHEDRON)
    for count in shape.node_counts
}
