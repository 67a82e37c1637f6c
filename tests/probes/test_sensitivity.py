"""The adjoint's slopes against finite differences of forward probes."""

from dataclasses import replace

import numpy as np
import pytest
import skfem
from references import relative_gap

import fechaos as fc
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.time_bases import GridNoises
from fechaos.fem.problem import assembly_of
from fechaos.probes import sensitivity
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.pathwise import NoisePaths, Probes, complex_normals

PROBES = 4
NOISES = [fc.White(), fc.Fractional(0.75), fc.Exponential(0.3)]


class Flow:
    """An unsymmetric drift that varies in time and three kinds of noise, on uneven steps of which some are damped."""

    def __init__(self, steps, path_scale, scheme="crank-nicolson"):
        terms = [
            fc.Term(NOISES[0], multiplier=lambda x, t: 0.5 * np.cos(3 * x[0]) * (1 + t)),
            fc.Term(NOISES[1], transport=0.1, additive=0.2),
            fc.Term(NOISES[2], additive=lambda x, t: x[0] - t),
        ]
        problem = fc.Problem(
            skfem.MeshLine(np.linspace(0, 1, 9)),
            diffusion=0.1,
            velocity=lambda x, t: 0.3 + 0.5 * x[0] * t,
            initial=lambda x: 1 + x[0],
            source=0.3,
            terms=terms,
        )
        self.operators = Discretisation(assembly_of(problem), np.array([0.0, 1.0]), 1.0, scheme).operators(3)
        self.grid = replace(TimeGrid.even(np.linspace(0, 1, steps + 1) ** 1.3), damped=np.arange(steps) < 2)
        rng = np.random.default_rng(0)
        self.starts = complex_normals(rng, self.operators.size, PROBES)
        self.increments = path_scale * complex_normals(rng, steps, 3, PROBES) * self.grid.lengths[:, None, None] ** 0.5

    def sensitivities(self, *saved_steps):
        noises = GridNoises(NOISES, self.grid.times)
        paths = NoisePaths(self.increments)
        return list(sensitivity.sensitivities(self.operators, self.grid, noises, paths, self.starts, saved_steps))

    def functional(self, increments, step):
        system = self.operators.on(self.grid)
        [values] = Probes(system, NoisePaths(increments)).at([system.steps.before(step)], 1e-12)
        return np.sum(self.starts * (system.space.capacity.matrix() @ values), axis=0)

    def differences(self, step, nudge=1e-5):
        slopes = np.zeros((3, len(self.grid), PROBES), complex)
        for term, i in np.ndindex(3, step):
            change = np.zeros_like(self.increments)
            change[i, term] = nudge
            above, below = (self.functional(self.increments + sign * change, step) for sign in (1, -1))
            slopes[term, i] = (above - below) / (2 * nudge)
        return slopes


@pytest.fixture(params=["all states", "checkpoints"])
def storage(request, monkeypatch):
    if request.param == "checkpoints":
        monkeypatch.setattr(sensitivity, "_STATE_BYTES", 0)


@pytest.mark.usefixtures("storage")
def test_slopes_about_the_mean_are_exact():
    flow = Flow(12, 0.0)
    for found in flow.sensitivities(7, 12):
        for own, expected in zip(found.slopes[:, 2:], flow.differences(found.step)[:, 2:], strict=True):
            assert relative_gap(own, expected) < 1e-7


def test_slopes_about_a_path_follow_that_path():
    flow = Flow(24, 0.7)
    [found] = flow.sensitivities(24)
    [about_the_mean] = Flow(24, 0.0).sensitivities(24)
    expected = flow.differences(24)
    for term in range(3):
        assert relative_gap(found.slopes[term], expected[term]) < 0.02
        assert relative_gap(about_the_mean.slopes[term], expected[term]) > 0.1


def test_checkpoints_change_nothing(monkeypatch):
    flow = Flow(30, 0.7)
    held = flow.sensitivities(11, 30)
    monkeypatch.setattr(sensitivity, "_STATE_BYTES", 0)
    for first, second in zip(held, flow.sensitivities(11, 30), strict=True):
        assert relative_gap(second.slopes, first.slopes) < 1e-12


def test_each_terms_variance_weighs_the_slopes_with_the_covariance_of_the_increments():
    flow = Flow(12, 0.7)
    [found] = flow.sensitivities(9)
    times = flow.grid.times
    for noise, slopes, variances in zip(NOISES, found.slopes, found.by_term, strict=True):
        covariance = np.diff(np.diff(noise.covariance(times[:, None], times), axis=0), axis=1)
        assert variances == pytest.approx(np.sum(slopes.conj() * (covariance @ slopes), axis=0).real, rel=1e-8)
