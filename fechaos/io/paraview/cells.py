"""The cells that ParaView knows, each with the scikit-fem element that has the same nodes."""

from dataclasses import dataclass

import numpy as np
import skfem

from fechaos.mesh.elements import leaf_elements
from fechaos.support.types import Array


@dataclass(frozen=True)
class CellType:
    """One kind of cell, with its names in meshio and in XDMF."""

    element: type[skfem.Element]
    meshio: str
    xdmf: str
    places: str  # the reference coordinates of the nodes in VTK's order, doubled, a digit for each axis

    def node_order(self, mirrored: bool = False) -> Array:
        """The element's node for each of VTK's. The mirrored order turns a cell inside out."""
        places = np.array([[int(digit) / 2 for digit in word] for word in self.places.split()])
        if mirrored:
            places[:, :2] = places[:, 1::-1] if places.shape[1] > 1 else 1 - places
        return np.abs(places[:, None] - self.element.doflocs).sum(axis=2).argmin(axis=1)


_QUAD, _HEX = "00 20 22 02", "000 200 220 020 002 202 222 022"
_QUAD8, _HEX20 = f"{_QUAD} 10 21 12 01", f"{_HEX} 100 210 120 010 102 212 122 012 001 201 221 021"

# For each shape, by rising number of nodes.
CELL_TYPES = (
    CellType(skfem.ElementLineP1, "line", "Polyline", "0 2"),
    CellType(skfem.ElementLineP2, "line3", "Edge_3", "0 2 1"),
    CellType(skfem.ElementTriP1, "triangle", "Triangle", "00 20 02"),
    CellType(skfem.ElementTriP2, "triangle6", "Triangle_6", "00 20 02 10 11 01"),
    CellType(skfem.ElementQuad1, "quad", "Quadrilateral", _QUAD),
    CellType(skfem.ElementQuadS2, "quad8", "Quadrilateral_8", _QUAD8),
    CellType(skfem.ElementQuad2, "quad9", "Quadrilateral_9", f"{_QUAD8} 11"),
    CellType(skfem.ElementTetP1, "tetra", "Tetrahedron", "000 200 020 002"),
    CellType(skfem.ElementTetP2, "tetra10", "Tetrahedron_10", "000 200 020 002 100 110 010 001 101 011"),
    CellType(skfem.ElementHex1, "hexahedron", "Hexahedron", _HEX),
    CellType(skfem.ElementHexS2, "hexahedron20", "Hexahedron_20", _HEX20),
    CellType(skfem.ElementHex2, "hexahedron27", "Hexahedron_27", f"{_HEX20} 011 211 101 121 110 112 111"),
    CellType(skfem.ElementWedge1, "wedge", "Wedge", "000 200 020 002 202 022"),
)


def cell_type(basis: skfem.CellBasis) -> CellType:
    """The simplest cell that holds both the shape of the mesh and the field, or else the richest."""
    degree = max(element.maxdeg for element in (basis.mesh.elem, *leaf_elements(basis.elem)))
    choices = [cell for cell in CELL_TYPES if cell.element.refdom is basis.mesh.refdom]
    return next((cell for cell in choices if cell.element.maxdeg >= degree), choices[-1])
