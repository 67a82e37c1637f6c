"""METIS against the ordering that stands in for it: the time to order, the fill, and the time to factor."""

import time
from unittest import mock

import numpy as np
import skfem
from scipy.spatial import Delaunay
from skfem.models import laplace, mass

from fechaos.linalg.lu import metis
from fechaos.linalg.lu.block import Analysis, BlockLU
from fechaos.linalg.lu.ordering import nested_dissection


def heat_matrix(mesh: skfem.Mesh):
    basis = skfem.Basis(mesh, mesh.elem())
    return (mass.assemble(basis) + 1e-3 * laplace.assemble(basis)).tocsr()


def scattered(kind: type[skfem.Mesh], dim: int, count: int) -> skfem.Mesh:
    """An unstructured mesh: the Delaunay cells of random points."""
    points = np.random.default_rng(0).random((count, dim))
    return kind(np.ascontiguousarray(points.T), np.ascontiguousarray(Delaunay(points).simplices.T))


def measure(matrix, with_metis: bool) -> str:
    with mock.patch.object(metis, "is_usable", return_value=with_metis):
        start = time.process_time()
        order = nested_dissection(matrix)
    ordered = time.process_time()
    BlockLU(matrix[order][:, order])
    factored = time.process_time()
    entries = Analysis(matrix[order][:, order]).factor_entries
    return f"{ordered - start:.2f} s | {entries / 1e6:.1f} million | {factored - ordered:.2f} s"


def main() -> None:
    orderings = {"METIS": True, "level sets": False} if metis.is_usable() else {"level sets": False}
    measure(heat_matrix(skfem.MeshTri().refined(5)), False)  # loads the kernels
    meshes = {
        "square": skfem.MeshTri().refined(8),
        "cube": skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 28)] * 3),
        "random triangles": scattered(skfem.MeshTri, 2, 60_000),
        "random tetrahedra": scattered(skfem.MeshTet, 3, 15_000),
    }
    print("| Mesh | Nodes | Ordering | Time to order | Entries of the factors | Time to factor |")
    print("| --- " * 6 + "|")
    for name, mesh in meshes.items():
        matrix = heat_matrix(mesh)
        for ordering, with_metis in orderings.items():
            print(f"| {name} | {mesh.nvertices:,} | {ordering} | {measure(matrix, with_metis)} |", flush=True)


if __name__ == "__main__":
    main()
