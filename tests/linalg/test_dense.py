"""Operators in a subspace, against plain sums."""

import numpy as np
import pytest

from fechaos.linalg.dense import DenseSpace, DenseStack, DiagonalInverse
from fechaos.stepping.pathwise import complex_normals


@pytest.mark.parametrize("count", [3, 20])
def test_few_and_many_matrices_mix_and_pair(count):
    rng = np.random.default_rng(count)
    entries = rng.standard_normal((count, 7, 7))
    stack = DenseStack(entries)
    weights, source, out = (complex_normals(rng, rows, 4) for rows in (count, 7, 7))
    np.testing.assert_allclose(stack.pairings(out, source), np.einsum("ip,lij,jp->lp", out, entries, source))
    np.testing.assert_allclose(stack.images(source.real), np.einsum("lij,jk->kli", entries, source.real))
    expected = out + np.einsum("lp,lij,jp->ip", weights, entries, source)
    stack.mixture(weights)(source.view(float), out.view(float))
    np.testing.assert_allclose(out, expected)


@pytest.mark.parametrize("diagonal", [False, True])
def test_a_column_and_a_panel_are_solved_in_any_order(diagonal):
    rng = np.random.default_rng(0)
    drift = np.diag(-rng.random(9)) if diagonal else rng.standard_normal((9, 9))
    factor = DenseSpace(9).factor(DenseStack(drift[None]), 0.3)
    assert isinstance(factor, DiagonalInverse) == diagonal
    for width in (1, 5, 1):
        load = rng.standard_normal((9, width))
        panel = load.copy()
        factor.solve_panel(panel)
        np.testing.assert_allclose(panel - 0.3 * drift @ panel, load, atol=1e-12)


def test_a_singular_step_is_refused():
    with pytest.raises(np.linalg.LinAlgError, match="Singular"):
        DenseSpace(2).factor(DenseStack(np.ones((1, 2, 2))), 0.5)
