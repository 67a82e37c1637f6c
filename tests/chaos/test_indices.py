import math
from itertools import combinations_with_replacement

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fechaos.chaos.hermite import hermite, monomials
from fechaos.chaos.indices import IndexSet
from fechaos.chaos.rotation import symmetric_powers
from fechaos.chaos.variables import VariableTable
from fechaos.discrete.coefficients import split

seeded = settings(derandomize=True, deadline=None, max_examples=40)


@seeded
@given(st.integers(0, 4), st.integers(1, 3), st.integers(0, 3))
def test_full_set_is_every_multiset(degree, modes, noises):
    pairs = [(term, mode) for term in range(noises) for mode in range(modes)]
    expected = {index for k in range(degree + 1) for index in combinations_with_replacement(pairs, k)}
    indices = IndexSet.full(degree, modes, noises)
    assert {tuple(index) for index in indices.as_lists()} == expected
    assert len(indices) == math.comb(modes * noises + degree, degree)
    assert [indices.position(index[::-1]) for index in indices.as_lists()] == list(range(len(indices)))


def test_a_million_indices():
    indices = IndexSet.full(4, 4, 17)
    assert len(indices) == math.comb(72, 4) > 10**6
    assert indices.parents(4)[1].min() == indices.levels[3].start


@seeded
@given(st.lists(st.lists(st.integers(0, 5), max_size=4), max_size=6))
def test_closure_is_the_least_downward_closed_set(rows):
    variables = VariableTable.grid(3, 2)
    indices = IndexSet.closure([np.array([sorted(row)], int).reshape(1, -1) for row in rows], variables)
    expected = {tuple(sorted(v for i, v in enumerate(row) if mask >> i & 1)) for row in rows for mask in range(16)}
    assert {tuple(row[row >= 0]) for row in indices.table} == expected | {()}
    assert indices.trimmed().as_lists() == indices.as_lists()


def test_hermite_polynomials_are_orthonormal():
    nodes, weights = np.polynomial.hermite_e.hermegauss(6)
    xi = np.array(np.meshgrid(nodes, nodes, nodes)).reshape(3, -1)
    weight = np.einsum("i,j,k->ijk", *[weights / weights.sum()] * 3).ravel()
    values = hermite(IndexSet.full(5, 1, 3), xi)
    np.testing.assert_allclose((values * weight) @ values.T, np.eye(56), atol=1e-12)


def test_monomials_sum_to_an_exponential():
    z, w = np.array([[0.3 + 0.2j], [-0.1j]]), np.array([[0.5], [0.7]])
    indices = IndexSet.full(12, 2, 1)
    assert np.sum(monomials(indices, z) * monomials(indices, w)) == pytest.approx(np.exp(np.sum(z * w)), abs=1e-13)


@seeded
@given(st.integers(1, 3), st.integers(0, 2), st.integers(0, 1000))
def test_rotated_expansion_is_the_same_polynomial(old, extra, seed):
    rng = np.random.default_rng(seed)
    embedding = np.linalg.qr(rng.standard_normal((old + extra, old)))[0]
    v = rng.standard_normal((old + extra, 5))
    before, after = IndexSet.full(4, old, 1), IndexSet.full(4, old + extra, 1)
    for power, low, high in zip(symmetric_powers(embedding, 4), before.levels, after.levels, strict=True):
        np.testing.assert_allclose(power.T @ hermite(after, v)[high], hermite(before, embedding.T @ v)[low], atol=1e-11)


@pytest.mark.parametrize("count", [1, 2, 7, 1000])
def test_shares_own_every_index_once(count):
    indices = IndexSet.full(3, 2, 3)
    shares, lists = split(indices, count), indices.as_lists()
    assert sorted(np.concatenate([places for _, _, places in shares])) == list(range(len(indices)))
    for share, own, places in shares:
        assert [share.as_lists()[row] for row in own] == [lists[place] for place in places]
