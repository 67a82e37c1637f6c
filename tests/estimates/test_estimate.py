"""estimate_error, against known errors."""

from functools import cache

import numpy as np
import pytest
from rod import TABLE, initial, line, multiplier, rod

import fechaos as fc

by_hand = pytest.mark.filterwarnings("ignore:This truncation misses")

TRUNCATIONS = [
    ("white", 1, {"degree": 3, "modes": 2}),
    ("ou", 0.5, {"degree": 3, "modes": 4}),
    ("smooth", 1, {"degree": 4, "modes": 2}),
    ("rough", 1, {"degree": 3, "modes": 3}),
    ("smooth", 1, {"degree": 3, "modes": 4, "time_basis": "cosine"}),
]
SEEDS = 10


def lognormal(*terms):
    return fc.Problem(line(2), initial=1.0, terms=terms)


@cache
def measured(case):
    """The true mean-square error, the true variance, and estimates from seeds that no other case uses."""
    name, t, options = TRUNCATIONS[case]
    problem = rod(name, line(6))
    solution = fc.solve(problem, 1.0, steps=50, times=[0.5, 1.0], **options)
    converged = fc.solve(problem, t, steps=round(50 * t), degree=7, modes=7).total_variance()
    seeds = range(case * SEEDS, (case + 1) * SEEDS)
    estimates = [fc.estimate_error(problem, solution, t, seed=seed) for seed in seeds]
    return converged - solution.total_variance(t), converged, estimates


@by_hand
@pytest.mark.usefixtures("unmeasured_steps")
@pytest.mark.parametrize("case", range(len(TRUNCATIONS)))
def test_estimate_is_close_for_every_seed(case):
    truth, _, estimates = measured(case)
    assert all(0.7 < (estimate.mean_square / truth) ** 0.5 < 1.4 for estimate in estimates)
    assert np.mean([estimate.mean_square for estimate in estimates]) == pytest.approx(truth, rel=0.1)


@by_hand
def test_the_interval_covers_95_percent():
    """Of 50 independent intervals, 43 or more cover with probability 0.997 at 95 %, and 0.007 at 70 %."""
    covered = []
    for case in range(len(TRUNCATIONS)):
        truth, variance, estimates = measured(case)
        relative = (truth / variance) ** 0.5
        covered += [estimate.interval[0] <= relative <= estimate.interval[1] for estimate in estimates]
    assert sum(covered) >= 43


@by_hand
def test_estimate_splits_by_cause():
    """With constant multipliers, one mode at t = T / 2 holds half of each exponent."""
    problem = lognormal(fc.Term(fc.White(), multiplier=1.0), fc.Term(fc.White(), multiplier=0.4))
    solution = fc.solve(problem, 1.0, times=[0.5, 1.0], degree=1, modes=1, noises=1)
    estimate = fc.estimate_error(problem, solution, 0.5, probes=2048)
    expected = np.diff([1.25, np.exp(0.25), np.exp(0.5), np.exp(0.58)])
    np.testing.assert_allclose([estimate.degree, estimate.modes, estimate.noises], expected, rtol=0.15)
    assert estimate.mean_square == pytest.approx(estimate.degree + estimate.modes + estimate.noises)
    assert estimate.relative == pytest.approx(np.sqrt(expected.sum() / np.expm1(0.58)), rel=0.05)
    assert "does not cover the mesh" in str(estimate)
    assert fc.estimate_error(problem, solution, 0.0).relative == 0


def test_estimate_works_in_a_subspace_and_from_a_file(tmp_path):
    problem = rod("white", line(30))
    solution = fc.load_solution(fc.solve(problem, 1.0, times=[0.5, 1], reduce=1e-3).save(tmp_path / "rod.h5"))
    assert solution.rank is not None
    missing = 1 - solution.total_variance() / TABLE["white"][1][0]
    assert fc.estimate_error(problem, solution).relative == pytest.approx(missing**0.5, rel=0.3)


def test_estimate_refuses_another_problem():
    solution = fc.solve(rod("white"), 1.0, steps=10)
    faster = fc.Problem(line(), diffusion=0.2, initial=initial, terms=[fc.Term(fc.White(), multiplier=multiplier)])
    for other in (rod("white", line(5)), rod("ou"), faster):
        with pytest.raises(fc.InputError, match="not one of this problem"):
            fc.estimate_error(other, solution)
    with pytest.raises(fc.InputError, match="march"):
        fc.estimate_error(rod("white"), fc.march(rod("white"), 0.5, windows=2))
