"""Small bases of every kind that results must cope with. All but the discs cover the unit interval, square or cube."""

from dataclasses import replace

import numpy as np
import skfem as sk

TICKS = np.array([0.0, 0.3, 0.55, 1.0])


def box(kind):
    return kind.init_tensor(*[TICKS] * kind.elem.refdom.dim())


def skewed(kind):
    """Inner nodes moved, so that no cell is a parallelogram."""
    mesh = box(kind)
    return replace(mesh, doflocs=mesh.p + np.prod(4 * mesh.p * (1 - mesh.p), axis=0) * 0.08)


def line():
    return sk.MeshLine(TICKS)


LAGRANGE = {
    "line": lambda: (line(), sk.ElementLineP1()),
    "line P2": lambda: (line(), sk.ElementLineP2()),
    "triangle": lambda: (box(sk.MeshTri), sk.ElementTriP1()),
    "triangle P2": lambda: (box(sk.MeshTri), sk.ElementTriP2()),
    "P1 on quadratic": lambda: (sk.MeshTri2.from_mesh(box(sk.MeshTri)), sk.ElementTriP1()),
    "triangle P3": lambda: (box(sk.MeshTri), sk.ElementTriP3()),
    "quad": lambda: (skewed(sk.MeshQuad), sk.ElementQuad1()),
    "quad S2": lambda: (box(sk.MeshQuad), sk.ElementQuadS2()),
    "quad Q2": lambda: (sk.MeshQuad2.from_mesh(skewed(sk.MeshQuad)), sk.ElementQuad2()),
    "tetrahedron": lambda: (box(sk.MeshTet), sk.ElementTetP1()),
    "tetrahedron P2": lambda: (sk.MeshTet2.from_mesh(box(sk.MeshTet)), sk.ElementTetP2()),
    "hexahedron": lambda: (box(sk.MeshHex), sk.ElementHex1()),
    "skewed hexahedron": lambda: (skewed(sk.MeshHex), sk.ElementHex1()),
    "hexahedron S2": lambda: (box(sk.MeshHex), sk.ElementHexS2()),
    "hexahedron Q2": lambda: (box(sk.MeshHex), sk.ElementHex2()),
    "wedge": lambda: (box(sk.MeshTri) * line(), sk.ElementWedge1()),
    "broken": lambda: (box(sk.MeshTri), sk.ElementDG(sk.ElementTriP1())),
    "Crouzeix-Raviart": lambda: (box(sk.MeshTri), sk.ElementTriCR()),
}
OTHERS = {
    "disc": lambda: (sk.MeshTri2.init_circle(1), sk.ElementTriP2()),
    "constant": lambda: (box(sk.MeshQuad), sk.ElementQuad0()),
    "hierarchical line": lambda: (line(), sk.ElementLinePp(4)),
    "hierarchical quad": lambda: (box(sk.MeshQuad), sk.ElementQuadP(3)),
    "Hermite": lambda: (line(), sk.ElementLineHermite()),
    "bubble": lambda: (box(sk.MeshTri), sk.ElementTriMini()),
    "Raviart-Thomas": lambda: (box(sk.MeshTri), sk.ElementTriRT1()),
    "vector": lambda: (box(sk.MeshTri), sk.ElementVector(sk.ElementTriP2())),
    "four species": lambda: (line(), sk.ElementVector(sk.ElementLineP1(), 4)),
    "composite": lambda: (box(sk.MeshTri), sk.ElementVector(sk.ElementTriP2()) * sk.ElementTriP1()),
    "periodic": lambda: (sk.MeshQuad1DG.init_tensor(TICKS, TICKS, periodic=[0]), sk.ElementQuad1()),
}
BASES = LAGRANGE | OTHERS


def make_basis(name):
    return sk.Basis(*BASES[name](), intorder=4)


def plane(x):
    return 1.0 + np.array([1.0, 2.0, 4.0])[: len(x)] @ x
