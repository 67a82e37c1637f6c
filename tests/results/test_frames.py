"""Statistics of arbitrary coefficients: right in any chunking, in bounded memory, and strict about arguments."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import skfem
from bases import make_basis
from hypothesis import given, settings
from hypothesis import strategies as st
from made_solutions import STEPS, TIMES, arbitrary, lognormal

from fechaos.chaos.indices import IndexSet
from fechaos.noise.adapted import Modes
from fechaos.results.base import source_of
from fechaos.results.sampling import sampler
from fechaos.results.sampling.joint_law import JointLaw
from fechaos.results.sampling.time_modes import TimeModes
from fechaos.results.statistics import sample_statistics
from fechaos.support import chunks
from fechaos.support.errors import InputError, MemoryLimitError

POINTS = np.random.default_rng(0).random((2, 6))


@pytest.mark.filterwarnings("ignore:.*too few to resolve")
@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.sampled_from([None, 1, 5, 20]), st.sampled_from([1, 40, 300, 10_000]), st.booleans(), st.integers(0, 99))
def test_against_dense_algebra_in_any_chunking(rank, chunk, at_points, seed):
    whole = arbitrary(make_basis("triangle"), rank, seed=seed)
    look = whole.basis.probes(POINTS).toarray() if at_points else np.eye(whole.basis.N)
    fields = np.array([whole.coefficient(index) for index in whole.indices[1:]])
    rows, samples = fields @ look.T, whole.sample(30, seed=seed) @ look.T
    probed = fields @ whole.basis.probes(POINTS).T
    terms = [{term for term, _ in index} for index in whole.indices[1:]]
    with pytest.MonkeyPatch.context() as patch:
        for module, name in ((chunks, "CHUNK"), (sampler, "HELD_NUMBERS"), (sample_statistics, "HELD_NUMBERS")):
            patch.setattr(module, name, chunk)
        fresh = arbitrary(whole.basis, rank, seed=seed)
        subject = fresh.at(POINTS) if at_points else fresh
        variance = (rows**2).sum(axis=0)
        assert subject.variance() == pytest.approx(variance)
        assert fresh.at(POINTS).covariance() == pytest.approx(probed.T @ probed)
        assert subject.covariance(POINTS[:, 0]) == pytest.approx(probed[:, 0] @ rows)
        assert subject.sobol()[1] == pytest.approx([kept == {1} for kept in terms] @ rows**2 / variance)
        assert subject.sobol(total=True)[0] == pytest.approx([0 in kept for kept in terms] @ rows**2 / variance)
        assert subject.sample(5, seed=seed) == pytest.approx(samples[:5])
        assert subject.quantile([0, 0.4, 1], count=30, seed=seed) == pytest.approx(np.quantile(samples, [0, 0.4, 1], 0))
        assert subject.exceedance(0.5, count=30, seed=seed) == pytest.approx((samples > 0.5).mean(axis=0))
        mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(whole.basis)
        assert fresh.total_variance() == pytest.approx(np.trace(fields @ mass @ fields.T))


def test_variables_of_different_times_have_their_joint_law():
    made = arbitrary(make_basis("line"))
    variables, terms = source_of(made).model.time_modes, source_of(made).model.indices.variables.sources
    early, late = (
        next(JointLaw(variables, terms, made.times).draw([position], 100_000, 0, 1))[0] for position in (1, 2)
    )
    # The modes are cosines on (0, 1/4) and on (0, 1), whose products are integrated by the midpoint rule.
    t = (np.arange(2) + 0.5) / 8
    short, long = (
        np.array([2 + 0 * t, 8**0.5 * np.cos(4 * np.pi * t)]),
        np.array([1 + 0 * t, 2**0.5 * np.cos(np.pi * t)]),
    )
    expected = np.kron(np.eye(2), short @ long.T / 8)
    assert np.cov(early, late) == pytest.approx(np.block([[np.eye(4), expected], [expected.T, np.eye(4)]]), abs=0.015)


def test_one_expansion_has_the_same_variables_at_every_time():
    modes = [Modes(np.eye(2), np.eye(2))] * 3
    law = JointLaw(TimeModes([np.arange(3.0)] * 3, modes, None, 1), np.zeros(2, int), np.arange(3.0))
    assert np.array_equal(next(law.draw([0], 9, 1, 1)), next(law.draw([2], 9, 1, 1)))


def test_a_factored_solution_is_never_expanded(tmp_path):
    basis = skfem.Basis(skfem.MeshLine().refined(14), skfem.ElementLineP1())
    made = arbitrary(basis, indices=IndexSet.full(5, 8, 2))  # 2.7 GB as one array
    tracemalloc.start()
    try:
        str(made), made.covariance(0.5), made.mean_square(norm="H1"), made.save(tmp_path / "u.h5")
        made.export(tmp_path / "u.vtu", samples=2, coefficients=[[(0, 0)]], quantiles=[0.5], sobol=True, count=100)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("rank", [2, None])
def test_returned_arrays_are_the_callers(rank):
    made = arbitrary(make_basis("line"), rank)
    for get in (made.mean, made.variance, lambda: made.coefficient([(0, 0)]), lambda: made.times):
        before = get().tolist()
        get()[:] = 7.0
        assert get().tolist() == before


def test_times_match_to_rounding_and_pickles_work():
    made = lognormal(degree=2)
    assert pickle.loads(pickle.dumps(made)).total_variance(0.35 - 0.1) == made.total_variance(0.25)
    assert made.times.tolist() == list(TIMES)


def test_records_of_cut_noises_are_ignored():
    made, path = lognormal(degree=2), np.random.default_rng(0).standard_normal((5, STEPS))
    source_of(made).report = replace(source_of(made).report, terms=None)
    assert np.array_equal(made.realize(path), made.realize(path[:2]))


def test_the_summary():
    text = str(lognormal())
    first_degree, first_noise = 0.34 / np.expm1(0.34), np.expm1(0.25) / np.expm1(0.34)
    for expected in (f"{100 * first_degree:.2f} %  degree 1", f"{100 * first_noise:.2f} %  0: White()", "rank 1"):
        assert expected in text
    assert "2.00 % at worst (t = 0.25" in text
    assert "neither the mesh nor the time step" in text
    assert "full mesh" in str(lognormal(factored=False, degree=0))
    assert "12 others" in str(arbitrary(make_basis("line"), indices=IndexSet.full(1, 1, 20)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.mean(0.2501), r"0, 0\.25, 1"),
        (lambda s: s.mean([0.25, 1]), "one saved time"),
        (lambda s: s.variance(np.nan), "finite"),
        (lambda s: s.mean_square(norm="L1"), "'H-1'"),
        (lambda s: s.coefficient([(0, 0)] * 3), "not kept"),
        (lambda s: s.coefficient([(2, 0)]), "not kept"),
        (lambda s: s.coefficient((0, 0)), "list of pairs"),
        (lambda s: s.coefficient([(0.5, 0)]), "list of pairs"),
        (lambda s: s.coefficient(3), "list of pairs"),
        (lambda s: s.sample(0), "count"),
        (lambda s: s.sample(2, seed=None), "seed"),
        (lambda s: s.quantile(95), "between 0 and 1"),
        (lambda s: s.exceedance("hot"), "level"),
        (lambda s: s.realize(np.zeros(STEPS)), r"\(2, steps\)"),
        (lambda s: s.realize(np.zeros((3, STEPS))), r"\(2, steps\)"),
        (lambda s: s.realize(np.zeros((2, 0))), r"\(2, steps\)"),
        (lambda s: s.realize(np.full((2, STEPS), np.nan)), "finite"),
        (lambda s: s.realize(np.zeros((2, 2)), grid=[0, 1]), "3 times"),
        (lambda s: s.realize(np.zeros((2, 2)), grid=[0, 0.2, 0.5]), "reach the end"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call(lognormal(degree=2))


def test_too_many_samples_are_refused_at_once():
    with pytest.raises(MemoryLimitError, match="GB"):
        lognormal(degree=2).sample(10**13)
