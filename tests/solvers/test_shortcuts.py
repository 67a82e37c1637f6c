"""What `solve` does to save time, against the closed equations of the moments and against the full mesh."""

import numpy as np
import pytest
import skfem
from hard_cases import blob, square
from references import derivative, relative_gap, stiffness, weighted_mass, white_noise_moments

import fechaos as fc
from fechaos.discrete.mean import MeanSolver
from fechaos.results.base import source_of
from fechaos.solvers.expansion.stages import Stage

BASIS = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 41)), skfem.ElementLineP1(), intorder=6)
SHAPES = [lambda x, k=k: 1.1 / k * np.cos(np.pi * k * x[0]) for k in (1, 2, 3)]


def start(x):
    return 1 + 0.5 * np.cos(np.pi * x[0])


def rod(times, velocity=0.0, additive=0.0):
    """The solution, and its exact variance at each time."""
    terms = [fc.Term(fc.White(), multiplier=shape) for shape in SHAPES]
    terms += [fc.Term(fc.White(), additive=additive)] if additive else []
    problem = fc.Problem(BASIS, diffusion=0.03, velocity=velocity or None, initial=start, terms=terms)
    solution = fc.solve(problem, times[-1], times=times, reduce=1e-3)
    mass = weighted_mass(BASIS)
    drift = -0.03 * stiffness(BASIS) - velocity * derivative(BASIS)
    operators = [*(weighted_mass(BASIS, shape) for shape in SHAPES), 0 * mass]
    loads = [None, None, None, additive * mass.sum(axis=1)]
    moments = white_noise_moments(mass, drift, operators, solution.mean(0.0), times, additive=loads)
    return solution, [variance for _, variance in moments]


def calls_of(monkeypatch, owner, name):
    calls, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda self, *rest: calls.append(self) or method(self, *rest))
    return calls


@pytest.mark.parametrize(("velocity", "measured"), [(0.0, range(8, 16)), (0.2, [32])])
def test_landmarks_speak_for_other_saved_times_only_if_nothing_flows(velocity, measured, monkeypatch):
    stages = calls_of(monkeypatch, Stage, "measure")
    times = np.linspace(0, 0.4, 33)[1:]
    solution, exact = rod(times, velocity)
    assert len(set(stages)) in measured
    errors = source_of(solution).report.errors.truncation[1:]
    for t, variance, error in zip(times, exact, errors, strict=True):
        assert relative_gap(solution.variance(t), variance) < 5e-3
        reported = np.mean(source_of(solution).frames[np.searchsorted(solution.times, t)].missing.variance())
        assert 0.2 < reported / (error**2 * variance.mean()) < 5


def test_a_time_between_landmarks_keeps_their_set_where_sets_are_costly(monkeypatch):
    monkeypatch.setattr("fechaos.solvers.expansion.workspace._COSTLY_SECONDS", 0.0)
    times = np.linspace(0, 0.8, 33)[1:]
    solution, exact = rod(times)
    for t, variance in zip(times, exact, strict=True):
        assert relative_gap(solution.variance(t), variance) < 5e-3
    held = [frame.weights.any(axis=1).sum() for frame in source_of(solution).frames[1:]]
    assert held == sorted(held)
    assert held[7] < held[-1]


def test_the_error_between_landmarks_is_not_understated():
    times = np.linspace(0, 0.4, 33)[1:]
    terms = [fc.Term(fc.White(), multiplier=shape) for shape in SHAPES]
    problem = fc.Problem(BASIS, diffusion=0.03, initial=start, terms=terms)
    solution = fc.solve(problem, 0.4, times=times)
    for position in (14, 21, 28):
        true = fc.estimate_error(problem, solution, t=times[position - 1]).relative
        assert 0.8 < source_of(solution).report.errors.truncation[position] / true < 1.8


@pytest.mark.parametrize("additive", [0.0, 0.3])
def test_a_costly_set_in_two_spaces_keeps_the_variance_and_early_times_keep_less(additive, monkeypatch):
    monkeypatch.setattr("fechaos.solvers.expansion.workspace._COSTLY_SECONDS", 0.0)
    stages = calls_of(monkeypatch, Stage, "solve_in_two_spaces")
    times = [0.05, 0.4, 1.0]
    solution, exact = rod(times, velocity=0.2, additive=additive)
    assert stages
    for t, variance in zip(times, exact, strict=True):
        np.testing.assert_allclose(solution.variance(t), variance, rtol=0.01)
    first, _, last = (frame.weights.any(axis=1).sum() for frame in source_of(solution).frames[1:])
    assert first < last / 2
    # At short times the first coefficient is B u √t, whatever other indices the set has.
    x = BASIS.doflocs
    assert relative_gap(solution.coefficient([(1, 0)], 0.05), SHAPES[1](x) * start(x) * 0.05**0.5) < 0.1


@pytest.mark.parametrize(("cycles", "on_mesh"), [(1, False), (300, True)])
def test_the_subspace_gives_the_mean_of_a_varying_flow_only_if_its_survey_followed_the_data(
    cycles, on_mesh, monkeypatch
):
    monkeypatch.setattr("fechaos.probes.grids.mean_grid._COSTLY_SECONDS", 0.0)
    guided = calls_of(monkeypatch, MeanSolver, "guided_by")
    data = {"diffusion": 0.06, "initial": blob, "velocity": lambda x, t: [np.cos(6 * t) * (0.5 - x[1]), 0.3 + 0 * x[0]]}
    data["source"] = lambda x, t: np.sin(2 * np.pi * cycles * t) * x[0]
    noisy = fc.Problem(square(8), **data, terms=fc.Term(fc.Exponential(0.5), multiplier=0.1))
    solution = fc.solve(noisy, 0.2 if on_mesh else 1.0, times=[0.1, 0.2], reduce=1e-3)
    assert bool(guided) == on_mesh
    plain = fc.solve(fc.Problem(square(8), **data), 0.2, times=[0.1, 0.2], tol=0.01)
    for t in (0.1, 0.2):
        assert relative_gap(solution.mean(t), plain.mean(t)) < 2e-3


def test_a_constant_mean_in_a_subspace_is_no_error_of_a_given_grid():
    term = fc.Term(fc.White(), multiplier=lambda x: 0.3 * (x[0] > 0.8))
    start = fc.RandomField(fc.Matern(1.0, 2.5, 0.3), mean=1.0)
    solution = fc.solve(fc.Problem(BASIS, diffusion=0.05, initial=start, terms=term), 1.0, steps=60, reduce=1e-3)
    assert solution.rank is not None
    assert max(source_of(solution).report.errors.grid_mean) < 1e-3


def test_a_coarse_given_grid_is_still_found_out_in_a_subspace():
    problem = fc.Problem(
        BASIS, diffusion=0.05, initial=lambda x: np.cos(7 * x[0]), terms=fc.Term(fc.White(), multiplier=0.1)
    )
    errors = []
    for reduce in (False, 1e-3):
        with pytest.warns(fc.AccuracyWarning, match="3 even steps"):
            errors.append(source_of(fc.solve(problem, 1.0, steps=3, reduce=reduce)).report.errors.grid_mean[-1])
    assert errors[0] > 0.01
    assert errors[1] == pytest.approx(errors[0], rel=0.05)


def test_a_mean_that_has_decayed_far_below_the_noise_does_not_cost_the_subspace():
    terms = [fc.Term(fc.White(), additive=0.1), fc.Term(fc.White(), multiplier=lambda x: 0.05 * (x[0] > 0.8))]
    problem = fc.Problem(square(12), diffusion=3.0, initial=blob, dirichlet=0.0, terms=terms)
    full, reduced = (fc.solve(problem, 1.0, times=[0.4, 0.7, 1.0], reduce=reduce) for reduce in (False, 1e-3))
    assert reduced.rank < 60
    assert relative_gap(reduced.variance(0.7), full.variance(0.7)) < 3e-3


def cosine(x):
    return np.cos(np.pi * x[0])


def flash(x, t):
    return cosine(x) * np.exp(-(((t - 0.41) / 2e-4) ** 2)) / (2e-4 * np.sqrt(np.pi / 2)) ** 0.5


def clock(t):
    return (1 + np.tanh((t - 0.41) / 2e-4)) / 2


BURSTS = [
    fc.Term(fc.White(), multiplier=flash),
    fc.Term(fc.Gaussian(lambda s, t: clock(np.minimum(s, t))), multiplier=cosine),
]
NODES = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 201)), skfem.ElementLineP1())


@pytest.mark.parametrize("term", BURSTS, ids=["in the multiplier", "in the noise"])
def test_the_subspace_holds_the_high_degrees_of_a_burst_shorter_than_a_step_of_its_search(term):
    """Without diffusion each node is lognormal, and the powers of the shape are what the subspace must hold."""
    solution = fc.solve(fc.Problem(NODES, diffusion=1e-9, initial=1.0, terms=term), 1.0, reduce=1e-3)
    assert solution.rank < 20
    assert relative_gap(solution.variance(), np.expm1(cosine(NODES.doflocs) ** 2)) < 5e-3


@pytest.mark.filterwarnings("ignore::fechaos.AccuracyWarning")
def test_the_subspace_holds_a_burst_within_one_step_of_a_given_grid():
    term = fc.Term(fc.White(), multiplier=lambda x, t: 3 * cosine(x) * (t >= 0.4) * (t < 0.425))
    problem = fc.Problem(NODES, diffusion=1e-4, initial=1.0, terms=term)
    full, reduced = (fc.solve(problem, 1.0, steps=40, degree=4, tol=1e-3, reduce=reduce) for reduce in (False, 1e-3))
    assert reduced.rank < 40
    assert relative_gap(reduced.variance(), full.variance()) < 5e-3
