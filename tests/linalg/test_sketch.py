"""Modes from sketches, against the singular value decomposition."""

import numpy as np
import pytest

from fechaos.linalg.sketch import SketchedBasis
from fechaos.linalg.tall import inner_products, tall_times


def basis_of(snapshots, resolution):
    basis = SketchedBasis(len(snapshots), resolution)
    for block in np.array_split(snapshots, snapshots.shape[1] // 40, axis=1):
        basis.add(block, np.ones(block.shape[1]), np.zeros(block.shape[1]))
    return basis


def left_out(snapshots, vectors):
    span = np.linalg.qr(vectors)[0]
    return np.sum((snapshots - span @ (span.T @ snapshots)) ** 2)


@pytest.mark.parametrize(("size", "rank", "decades"), [(300, 60, 9), (5000, 120, 9), (3100, 540, 5)])
def test_the_modes_are_nearly_the_best(size, rank, decades):
    """The first needs no bins, and the last outgrows those that it begins with."""
    rng = np.random.default_rng(size)
    shapes = rng.standard_normal((size, rank)) * np.logspace(0, -decades, rank)
    snapshots = shapes @ rng.standard_normal((rank, rank + 200))
    snapshots /= np.linalg.norm(snapshots, axis=0)
    basis = basis_of(snapshots, 1e-6)
    dropped = 1e-10 * snapshots.shape[1]
    vectors = basis.leading(dropped)
    energies = np.linalg.svd(snapshots, compute_uv=False) ** 2
    best = np.count_nonzero(np.cumsum(energies[::-1]) > dropped)
    assert basis.modes_needed(dropped) == vectors.shape[1] == pytest.approx(best, rel=0.05)
    assert left_out(snapshots, vectors) < 3 * dropped
    assert left_out(snapshots, vectors[:, : best // 2]) < 2 * energies[best // 2 :].sum()


def test_shapes_of_a_single_node_each_are_told_apart():
    snapshots = np.zeros((3000, 400))
    snapshots[np.random.default_rng(0).choice(3000, 400, replace=False), np.arange(400)] = 1.0
    assert left_out(snapshots, basis_of(snapshots, 1e-6).leading(1e-10)) < 1e-16


def test_a_snapshot_below_its_floor_is_not_scaled_up():
    basis = SketchedBasis(3, 1e-3)
    basis.add(np.diag([1e-30, 1e-30, 0.0]), np.ones(3), np.array([0.0, 1e-20, 0.0]))
    np.testing.assert_allclose(np.abs(basis.leading(1e-6)), [[1.0], [0.0], [0.0]], atol=1e-12)
    with pytest.raises(OverflowError):
        basis.add(np.full((3, 1), np.inf), np.ones(1), np.zeros(1))


def test_tall_products_on_three_threads(monkeypatch):
    monkeypatch.setenv("FECHAOS_THREADS", "3")
    rng = np.random.default_rng(1)
    tall, small = rng.standard_normal((5003, 80)), rng.standard_normal((80, 70))
    np.testing.assert_allclose(tall_times(tall, small), tall @ small, atol=1e-12)
    np.testing.assert_allclose(inner_products(tall, tall), tall.T @ tall, atol=1e-9)
