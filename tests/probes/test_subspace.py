"""The subspace against the full mesh."""

import tracemalloc

import numpy as np
import pytest
from combined_cases import CAPACITY, RELAXATION, Noise, Slab, worst_errors
from hard_cases import CASES, WHITE, blob, far_from_the_mean, square, waves
from hypothesis import given, settings
from hypothesis import strategies as st
from references import relative_gap

import fechaos as fc
from fechaos.discrete.discretisation import Discretisation
from fechaos.fem.problem import assembly_of
from fechaos.probes.subspace import survey_sweep
from fechaos.probes.subspace.check import Judge

pytestmark = [
    pytest.mark.filterwarnings("ignore:This truncation misses", "ignore:The time grid of"),
    pytest.mark.usefixtures("unmeasured_steps"),
]
TIMES = [0.025, 0.3, 1.0]


@pytest.mark.parametrize("case", CASES)
def test_hard_cases_keep_the_variance_at_every_saved_time(case):
    problem, truncation = case(24)
    times = [1.0] if case is far_from_the_mean else TIMES  # its earlier times have the next test
    full, reduced = (fc.solve(problem, 1.0, steps=40, times=times, reduce=r, **truncation) for r in (False, 1e-3))
    assert full.rank is None
    assert reduced.rank is not None
    assert reduced.rank < np.count_nonzero(full.variance())  # the nodes that no boundary value fixes
    for t in times:
        assert relative_gap(reduced.variance(t), full.variance(t)) < 1e-3
        assert relative_gap(reduced.mean(t), full.mean(t)) < 1e-12


def test_a_subspace_that_cannot_meet_its_tolerance_is_declined():
    """Early on, hardly any of the mean has reached the noise, and no subspace resolves so small a variance."""
    problem, truncation = far_from_the_mean(24)
    full, asked = (fc.solve(problem, 1.0, steps=40, times=TIMES, reduce=r, **truncation) for r in (False, 1e-3))
    assert asked.rank is None
    for t in TIMES:
        assert relative_gap(asked.variance(t), full.variance(t)) < 1e-12


@settings(derandomize=True, deadline=None, max_examples=12)
@given(st.floats(-2.3, 0), st.floats(-3, 0.5), st.sampled_from([3, 12, 40]), st.integers(1, 5), st.booleans())
def test_random_problems_keep_the_variance(diffusion, strength, steps, degree, fixed):
    terms = [*waves(1, 10**strength), fc.Term(WHITE, multiplier=lambda x: 10**strength * (x[1] > 0.4), additive=0.01)]
    problem = fc.Problem(
        square(14), diffusion=10**diffusion, initial=blob, dirichlet=0.2 if fixed else None, terms=terms
    )
    full, reduced = (fc.solve(problem, 1.0, steps=steps, degree=degree, modes=2, reduce=r) for r in (False, 1e-3))
    assert reduced.rank is not None
    assert relative_gap(reduced.variance(), full.variance()) < 1e-3


def _plate(cells):
    return fc.Problem(square(cells), diffusion=0.05, initial=blob, dirichlet=0.0, terms=waves(6, 0.4))


def test_a_tighter_tolerance_takes_a_higher_rank():
    problem, options = _plate(20), {"steps": 20, "degree": 2, "modes": 2}
    full, ranks = fc.solve(problem, 1.0, reduce=False, **options), []
    for tolerance in (1e-2, 1e-4, 1e-6):
        solution = fc.solve(problem, 1.0, reduce=tolerance, **options)
        assert relative_gap(solution.variance(), full.variance()) < tolerance
        ranks.append(solution.rank)
    assert ranks[0] < ranks[1] < ranks[2]


def test_auto_takes_the_subspace_only_where_it_pays():
    assert fc.solve(_plate(40), 1.0, steps=20, degree=1, modes=2).rank is None
    solution = fc.solve(_plate(40), 1.0, steps=20, degree=3, modes=3)
    assert f"rank {solution.rank}" in str(solution)
    assert solution.rank < 150


def test_the_whole_array_is_never_built(tmp_path):
    problem = _plate(64)
    tracemalloc.start()
    solution = fc.solve(problem, 1.0, steps=16, degree=4, modes=4)
    solution.sobol(), solution.sample(3), solution.export(tmp_path / "u.pvd"), solution.save(tmp_path / "u.h5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * problem.basis.N * len(solution.indices) / 4


def test_random_initial_values_are_held():
    start = fc.Expansion({(): 1.0, ((0, 1),): blob, ((1, 0), (1, 0)): lambda x: x[0] > 0.5})
    problem = fc.Problem(square(16), diffusion=0.02, initial=start, terms=waves(2, 0.5))
    full, reduced = (fc.solve(problem, 1.0, steps=20, degree=4, modes=2, reduce=r) for r in (False, 1e-3))
    assert reduced.rank is not None
    for t in (0.0, 1.0):
        assert relative_gap(reduced.variance(t), full.variance(t)) < 1e-3


def _steel_beside_air(ratio):
    """Two sources that heat their halves at the same rate."""
    heating = 30 * CAPACITY / RELAXATION
    sources = Noise("additive", heating, 40.0), Noise("additive", ratio * heating, 40.0, half=1)
    return Slab(sources, RELAXATION / 10, rows=24, contrast=(ratio, ratio))


UNLIKE_NOISES = {
    "air": _steel_beside_air(3e-4),
    "thin air": _steel_beside_air(1e-6),
    "a held value and a flux": Slab(
        (Noise("dirichlet", 1.0, np.inf), Noise("neumann", 450.0, np.inf)), RELAXATION / 10, rows=24
    ),
    "a multiplier too": Slab(
        (Noise("multiplier", 2e3), Noise("dirichlet", 3.0, 40.0), Noise("additive", 0.3, half=1)),
        RELAXATION / 10,
        rows=24,
        contrast=(1e-6, 1e-6),
    ),
}


@pytest.mark.parametrize("run", [fc.solve, fc.march])
@pytest.mark.parametrize("name", UNLIKE_NOISES)
def test_noises_of_any_size_and_kind_share_a_subspace(name, run):
    slab = UNLIKE_NOISES[name]
    solution = run(slab.problem(), slab.duration, times=slab.times)
    assert solution.rank is not None
    assert max(worst_errors(slab, solution)) < 0.005


def test_the_witnesses_catch_builders_that_are_blind_to_a_noise(monkeypatch):
    def blinded(paths, first_builder, *others):
        paths = varied(paths, first_builder, *others)
        paths.increments[:, 0, first_builder:] = 0.0
        sweeps.append(paths.count)
        return paths

    varied, sweeps, slab = survey_sweep._varied, [], _steel_beside_air(3e-4)
    monkeypatch.setattr(survey_sweep, "_varied", blinded)
    solution = fc.solve(slab.problem(), slab.duration, times=slab.times)
    assert len(sweeps) > 1
    assert max(worst_errors(slab, solution)) < 0.005


@pytest.mark.parametrize(("share", "passes"), [(0.02, False), (0.5, True)])
def test_under_a_multiplier_each_node_is_judged_by_its_own_variance(share, passes):
    """The same error, 0.02 % of the largest variance, is 1 % of that of a faint node."""
    problem = fc.Problem(square(2), initial=1.0, terms=waves(1, 0.5))
    operators = Discretisation(assembly_of(problem), np.array([0.0, 1.0]), 1.0, "euler").operators(1)
    probes = np.column_stack([np.zeros(9), np.append(np.ones(8), np.sqrt(share))]).astype(complex)
    held = probes.copy()
    held[-1, 1] = np.sqrt(share + 2e-4)
    excess, _ = Judge(operators, 1e-3).compare(probes, held, edges=False)
    assert (excess <= 1) == passes
