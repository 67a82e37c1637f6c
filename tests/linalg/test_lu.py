"""The block solve against SuperLU and dense LAPACK."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import splu
from skfem.helpers import ddot, div, dot, grad
from skfem.models import laplace, mass

from fechaos.linalg.lu import factor, metis, ordering
from fechaos.linalg.lu.block import Analysis, BlockLU
from fechaos.linalg.lu.elimination import elimination_tree, graph_of
from fechaos.linalg.lu.ordering import nested_dissection
from fechaos.support.errors import InputError, MemoryLimitError


def grid(dim, side, scale=1.0):
    axes = [np.linspace(0, scale, side)] * dim
    mesh = {2: skfem.MeshTri, 3: skfem.MeshTet}[dim].init_tensor(*axes)
    return skfem.Basis(mesh, mesh.elem())


def heat(dim, side, scale=1.0, step=1e-3):
    basis = grid(dim, side, scale)
    return mass.assemble(basis) + step * laplace.assemble(basis)


def flow(dim, side, speed):
    advection = skfem.BilinearForm(lambda u, v, w: (grad(u)[0] + w.x[0] * grad(u)[1]) * v)
    return heat(dim, side, step=1e-5) + speed * advection.assemble(grid(dim, side))


def inclusion(jump):
    basis = grid(2, 41)
    stiffness = skfem.BilinearForm(
        lambda u, v, w: np.where(abs(w.x - 0.5).max(axis=0) < 0.25, jump, 1.0) * dot(grad(u), grad(v))
    )
    return mass.assemble(basis) + 1e-3 * stiffness.assemble(basis)


def stokes():
    velocity = skfem.Basis(skfem.MeshTri().refined(3), skfem.ElementVector(skfem.ElementTriP2()))
    pressure = velocity.with_element(skfem.ElementTriP1())
    viscous = skfem.BilinearForm(lambda u, v, w: ddot(grad(u), grad(v)) + dot(u, v)).assemble(velocity)
    divergence = skfem.BilinearForm(lambda u, q, w: div(u) * q).assemble(velocity, pressure)
    return sp.block_array([[None, divergence], [divergence.T, viscous]], format="csr")


def tiny_pivots():
    matrix = sp.lil_array(flow(2, 16, 1e-3))
    matrix[0, 0] = matrix[100, 100] = 1e-18
    return matrix.tocsr()


def constrained():
    """A zero pivot with a full row and column."""
    inner = heat(2, 30)
    ones = np.ones((1, inner.shape[0]))
    return sp.block_array([[None, sp.csr_array(ones)], [sp.csr_array(1e-4 * ones.T), inner]], format="csr")


def ordered(matrix):
    order = nested_dissection(matrix)
    return sp.csr_array(matrix)[order][:, order]


def random_rhs(matrix, *width):
    return np.random.default_rng(1).standard_normal((matrix.shape[0], *width))


def assert_like_superlu(lu, matrix, width=5, tolerance=1e-11):
    rhs = random_rhs(matrix, width)
    expected = splu(sp.csc_array(matrix)).solve(rhs)
    assert abs(lu.solve(rhs) - expected).max() <= tolerance * abs(expected).max()


DIAGONAL_PIVOTS = {
    "square": lambda: ordered(heat(2, 50)),
    "cube": lambda: ordered(heat(3, 13)),
    "unordered": lambda: heat(2, 40),
    "negative": lambda: -ordered(heat(2, 20)),
    "flow in a square": lambda: ordered(flow(2, 50, 0.05)),
    "flow in a cube": lambda: ordered(flow(3, 12, 0.05)),
    "slightly unsymmetric": lambda: ordered(flow(2, 20, 1e-10)),
    "triangular": lambda: sp.triu(heat(2, 20)),
    "nanometres": lambda: ordered(heat(3, 8, scale=1e-9, step=1e-20)),
    "huge": lambda: 1e200 * ordered(flow(2, 12, 0.01)),
    "minute": lambda: 1e-200 * ordered(flow(2, 12, 0.01)),
    "disconnected": lambda: ordered(sp.block_diag([heat(2, 9), sp.eye_array(5), flow(2, 7, 0.01)])),
    "dense": lambda: np.random.default_rng(0).random((101, 101)) + 20 * np.eye(101),
    "smallish pivot": lambda: sp.csr_array([[1e-7, 1.0], [1.0, 1.0]]),
    "one unknown": lambda: sp.csr_array([[3]]),
}
OTHER_PIVOTS = {
    "stokes": stokes,
    "tiny pivots": tiny_pivots,
    "constrained": constrained,
    "permutation": lambda: sp.eye_array(70, format="csr")[np.roll(np.arange(70), 3)],
    "shuffled rows": lambda: heat(2, 20)[np.random.default_rng(0).permutation(400)],
    "dense": lambda: np.random.default_rng(0).standard_normal((90, 90)) * (1 - np.eye(90)),
    "small pivot": lambda: sp.csr_array([[1e-13, 1.0], [1.0, 1.0]]),
}


@pytest.mark.parametrize("name", DIAGONAL_PIVOTS)
def test_diagonal_pivots_match_superlu(name):
    matrix = DIAGONAL_PIVOTS[name]()
    lu = BlockLU(matrix)
    assert not lu.pivoted
    assert_like_superlu(lu, matrix.astype(float), tolerance=1e-12)


@pytest.mark.parametrize("name", OTHER_PIVOTS)
def test_matrices_that_need_pivoting_match_superlu(name):
    matrix = OTHER_PIVOTS[name]()
    lu = BlockLU(matrix)
    assert lu.pivoted
    assert_like_superlu(lu, matrix, width=70)


def test_superlu_keeps_the_solve_where_our_factors_would_be_larger(monkeypatch):
    monkeypatch.setattr("fechaos.linalg.lu.block._MOST_EXTRA_FILL", 0)
    matrix = stokes()
    assert_like_superlu(BlockLU(matrix), matrix, width=70)


@pytest.mark.parametrize("shift", [30.0, 700.0, 5000.0])
def test_indefinite_matrices_match_superlu(shift):
    basis = grid(2, 30)
    matrix = ordered(laplace.assemble(basis) - shift * mass.assemble(basis))
    assert_like_superlu(BlockLU(matrix), matrix)


@pytest.mark.parametrize("make", [lambda: ordered(heat(3, 9)), lambda: ordered(flow(3, 9, 0.05)), stokes])
def test_every_width(make):
    matrix = make()
    lu, rhs = BlockLU(matrix), random_rhs(matrix, 70)
    expected = np.linalg.solve(matrix.toarray(), rhs)
    for width in range(1, 71):
        guarded = np.full((len(rhs) + 2, width), 7.0)
        guarded[1:-1] = rhs[:, :width]
        lu.solve_panel(guarded[1:-1])
        assert abs(guarded[1:-1] - expected[:, :width]).max() < 1e-11 * abs(expected).max()
        assert (guarded[[0, -1]] == 7).all()


@pytest.mark.parametrize("jump", [1e-8, 1e8, 1e11])
def test_jumps_leave_a_residual_of_rounding(jump):
    matrix = ordered(inclusion(jump))
    lu, rhs = BlockLU(matrix), matrix @ random_rhs(matrix, 3)
    solution = lu.solve(rhs)
    assert not lu.pivoted
    assert (abs(matrix @ solution - rhs) < 1e-13 * (abs(matrix) @ abs(solution))).all()


@pytest.mark.parametrize("make", [lambda: ordered(heat(2, 25)), stokes])
@pytest.mark.parametrize("powers", [(1, 1), (1, 0), (0, 1), (1, -1)])
def test_scaling_does_not_change_the_solution(make, powers):
    matrix = make()
    scale = 10 ** np.random.default_rng(2).uniform(-6, 6, matrix.shape[0])
    left, right = scale ** powers[0], scale ** powers[1]
    rhs = random_rhs(matrix)
    expected = np.linalg.solve(matrix.toarray(), rhs)
    solution = right * BlockLU(sp.diags_array(left) @ matrix @ sp.diags_array(right)).solve(left * rhs)
    assert abs(solution - expected).max() < 1e-9 * abs(expected).max()


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.integers(1, 120), st.floats(0, 0.3), st.sampled_from(["symmetric", "general", "shuffled"]), st.integers(0, 999)
)
def test_random_matrices(size, density, kind, seed):
    rng = np.random.default_rng(seed)
    dense = rng.standard_normal((size, size)) * (rng.random((size, size)) < density**2)
    dense = dense + dense.T if kind == "symmetric" else dense
    dense += np.diag((0.1 + 1.1 * abs(dense).sum(axis=1)) * rng.choice([-1, 1], size))
    dense = rng.permutation(dense) if kind == "shuffled" else dense
    matrix = ordered(dense) if seed % 2 else sp.coo_array(dense)
    assert_like_superlu(BlockLU(matrix), matrix, width=1 + seed % 20, tolerance=1e-12)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(1, 40), st.floats(0, 0.2), st.integers(0, 999))
def test_tree_and_counts_match_elimination_by_hand(size, density, seed):
    pattern = np.random.default_rng(seed).random((size, size)) < density
    filled = pattern | pattern.T | np.eye(size, dtype=bool)
    for j in range(size):
        filled[j:, j:] |= np.outer(filled[j:, j], filled[j:, j])
    parent, counts = elimination_tree(graph_of(pattern))
    assert counts.tolist() == np.tril(filled).sum(axis=0).tolist()
    assert parent.tolist() == [min(np.flatnonzero(column), default=size) for column in np.tril(filled, -1).T]


@pytest.mark.parametrize(
    "pattern",
    [
        sp.csr_array((0, 0)),
        sp.csr_array((4, 4)),
        sp.eye_array(1),
        sp.eye_array(300, k=1),
        sp.coo_array(([1.0], ([0], [499])), shape=(500, 500)),
        sp.block_diag([heat(2, 12), sp.eye_array(200), heat(3, 4)]),
        np.ones((150, 150)),
    ],
)
def test_ordering_is_a_repeatable_permutation(pattern):
    order = nested_dissection(pattern)
    assert sorted(order) == list(range(pattern.shape[0]))
    assert (order == nested_dissection(pattern)).all()


@pytest.mark.skipif(not metis.is_usable(), reason="needs PyMetis")
def test_a_large_graph_gets_the_same_order_from_another_process(monkeypatch):
    matrix = heat(2, 30)
    expected = nested_dissection(matrix)
    monkeypatch.setattr(ordering, "_LARGE_GRAPH", 1)
    with monkeypatch.context() as patch:
        patch.delattr(metis, "dissect")
        assert (nested_dissection(matrix) == expected).all()
    monkeypatch.setattr("sys.executable", "/missing/python")
    assert (nested_dissection(matrix) == expected).all()


@pytest.mark.skipif(not metis.is_usable(), reason="needs PyMetis")
def test_ordering_fills_less_than_minimum_degree():
    matrix = heat(3, 20)
    theirs = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    assert Analysis(ordered(matrix)).factor_entries < theirs.nnz


def test_one_analysis_serves_many_matrices():
    general = ordered(flow(2, 20, 0.02))
    analysis = Analysis(general)
    assert BlockLU(general, analysis).entries == analysis.factor_entries < analysis.factor_bytes / 8
    assert BlockLU(general + general.T, analysis).entries == analysis.factor_entries / 2
    outside = general + 1e-4 * sp.eye_array(400, k=150)
    for matrix in (general, general.T, sp.tril(general), sp.eye_array(400), outside, outside + outside.T):
        assert_like_superlu(BlockLU(matrix, analysis), matrix)


def test_an_analysis_serves_changing_values_and_patterns_in_turn():
    symmetric, general = ordered(heat(2, 12)), ordered(flow(2, 12, 0.05))
    analysis = Analysis(general)
    for matrix in (symmetric, general, sp.tril(general), sp.triu(general), 2 * symmetric, general.T):
        lu, rhs = BlockLU(matrix, analysis), random_rhs(matrix)
        assert not lu.pivoted
        np.testing.assert_allclose(matrix @ lu.solve(rhs), rhs, atol=1e-11)


def test_factors_that_do_not_fit_are_refused_and_symmetric_ones_need_half(monkeypatch):
    symmetric, general = ordered(heat(2, 12)), ordered(flow(2, 12, 0.05))
    analysis = Analysis(general)
    monkeypatch.setattr(factor, "_LARGE_FACTORS", 0)
    monkeypatch.setenv("FECHAOS_MEMORY_GB", str(12e-9 * analysis.triangle_entries))
    assert BlockLU(symmetric, analysis).entries == analysis.triangle_entries
    with pytest.raises(MemoryLimitError, match="LU factors of 144 unknowns"):
        BlockLU(general, analysis)


def test_factoring_in_many_short_calls_changes_nothing(monkeypatch):
    matrix = ordered(flow(3, 8, 0.05))
    whole = BlockLU(matrix).solve(random_rhs(matrix))
    monkeypatch.setattr(factor, "_WORK_PER_CALL", 1)
    assert (BlockLU(matrix).solve(random_rhs(matrix)) == whole).all()


def test_solve_takes_any_layout_and_alters_nothing():
    matrix = sp.csr_array(([1.0, 2.0, 2.0, 5.0], [1, 0, 0, 1], [0, 3, 4]))
    lu = BlockLU(matrix)
    assert matrix.indices.tolist() == [1, 0, 0, 1]
    rhs = np.arange(600).reshape(300, 2).T
    rhs.flags.writeable = False
    for part in (rhs, rhs[:, ::7], rhs[:, 3], rhs[:, :0], rhs[:, 1].tolist()):
        np.testing.assert_allclose(lu.solve(part), np.linalg.solve(matrix.toarray(), part), atol=1e-14, strict=True)
    assert BlockLU(sp.csr_array((0, 0))).solve(np.zeros((0, 3))).shape == (0, 3)


@pytest.mark.parametrize("make", [lambda: ordered(heat(2, 40)), stokes, constrained])
def test_threads_and_copies_share_the_factors(make):
    matrix = make()
    lu, panels = BlockLU(matrix), [random_rhs(matrix, 16) * i for i in range(12)]
    expected = [pickle.loads(pickle.dumps(lu)).solve(panel) for panel in panels]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lu.solve_panel, panels))
    np.testing.assert_allclose(panels, expected, atol=1e-13 * abs(expected[-1]).max())


def test_a_column_of_nan_stays_in_its_column():
    matrix = ordered(heat(2, 15))
    rhs = random_rhs(matrix, 7)
    rhs[4, 2] = np.nan
    assert np.isnan(BlockLU(matrix).solve(rhs)).any(axis=0).tolist() == [i == 2 for i in range(7)]


def test_subnormal_numbers_work_again_after_a_solve():
    smallest = np.array([5e-324])
    BlockLU(heat(2, 5)).solve(np.ones(25))
    assert (smallest * 3).view(np.int64) == 3


def signed(matrix):
    signs = sp.diags_array(np.random.default_rng(0).choice([-1.0, 1.0], matrix.shape[0]))
    return signs @ matrix @ signs


@pytest.mark.parametrize(
    "make",
    [
        lambda: sp.csr_array((3, 3)),
        lambda: sp.diags_array([1.0, 0.0, 2.0]),
        lambda: sp.csr_array(np.ones((4, 4))),
        lambda: sp.csr_array(np.arange(1.0, 10).reshape(3, 3) / 7),
        lambda: ordered(laplace.assemble(grid(2, 60))),
        lambda: ordered(signed(laplace.assemble(grid(3, 11)))),
        lambda: ordered(sp.block_diag([heat(2, 30), laplace.assemble(grid(2, 4, 0.7))])),
        lambda: ordered(heat(2, 20, scale=1e-9, step=1.0)),
    ],
)
def test_singular_matrices_are_refused(make):
    with pytest.raises(InputError, match="singular"):
        BlockLU(make())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda lu: BlockLU(sp.eye_array(3, 4)), "square"),
        (lambda lu: BlockLU(sp.eye_array(3) * 1j), "real"),
        (lambda lu: BlockLU(sp.eye_array(3) * np.nan), "NaN"),
        (lambda lu: BlockLU(sp.eye_array(3), Analysis(sp.eye_array(4))), "4 unknowns"),
        (lambda lu: lu.solve(np.ones(4)), "shape"),
        (lambda lu: lu.solve(np.ones(3) * 1j), "real"),
        (lambda lu: lu.solve_panel(np.ones(3)), "panel"),
        (lambda lu: lu.solve_panel(np.ones((4, 2))), "panel"),
        (lambda lu: lu.solve_panel(np.ones((3, 4))[:, :2]), "contiguous"),
        (lambda lu: lu.solve_panel(np.ones((3, 2), np.float32)), "float64"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(InputError, match=words):
        call(BlockLU(sp.eye_array(3)))
