"""The ordering for platforms without PyMetis."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from skfem.models import laplace

import fechaos as fc
from fechaos.linalg.lu import level_sets, metis
from fechaos.linalg.lu.elimination import elimination_tree, graph_of


@pytest.mark.parametrize("seed", range(20))
def test_any_graph_gets_a_permutation(seed):
    """From lone nodes, through many pieces, to cliques."""
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 120)
    matrix = sp.csr_array(rng.random((size, size)) < 10 ** rng.uniform(-3, 0.2))
    assert sorted(level_sets.dissect(graph_of(matrix))) == list(range(size))


@pytest.mark.parametrize("side", [32, 128])
def test_the_fill_of_a_shuffled_grid_is_within_georges_count(side):
    """Nested dissection of a k × k grid of bilinear elements fills 31/4 k² log₂ k entries, less terms of order k²."""
    mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, side)] * 2)
    shuffle = np.random.default_rng(0).permutation(side**2)
    matrix = laplace.assemble(skfem.Basis(mesh, mesh.elem()))[shuffle][:, shuffle]
    order = level_sets.dissect(graph_of(matrix))
    assert elimination_tree(graph_of(matrix[order][:, order]))[1].sum() < 31 / 4 * side**2 * np.log2(side)


@pytest.mark.parametrize("state", ["old", "missing", "broken"])
def test_a_solve_without_a_usable_pymetis(state, monkeypatch):
    def version(name):
        if state == "missing":
            raise metis.metadata.PackageNotFoundError(name)
        return "2025.1.1" if state == "old" else "2025.2"

    monkeypatch.setattr(metis, "is_usable", metis.is_usable.__wrapped__)
    monkeypatch.setattr(metis.metadata, "version", version)
    monkeypatch.delattr(metis, "dissect")
    if state != "old":
        monkeypatch.setitem(sys.modules, "pymetis", None)
    assert not metis.is_usable()
    problem = fc.Problem(skfem.MeshTri().refined(5), source=1.0, dirichlet=0.0)
    assert fc.solve(problem, 1.0, reduce=False).at([0.5, 0.5]).mean() == pytest.approx(0.07367, abs=2e-4)
