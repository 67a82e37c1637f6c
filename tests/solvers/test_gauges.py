"""Single nodes and fluxes: they are held to the aim, and each check of them fires when it should."""

import re
from dataclasses import replace

import numpy as np
import pytest
import skfem
from combined_cases import CAPACITY, CONDUCTIVITY, LENGTH, RELAXATION, Noise, Slab, exact_moments, worst_errors

import fechaos as fc
from fechaos.probes.grids import grid_check
from fechaos.solvers.expansion import adaptive, workspace
from fechaos.solvers.marching import layout, moments, whole_march

both_solvers = pytest.mark.parametrize("run", [fc.solve, fc.march])
# The variance is largest in the half that conducts badly, and fast modes count only in the other.
MULTIPLIER = Slab((Noise("multiplier", 2e4),), RELAXATION / 2, saved=2, contrast=(1.0, 0.1))
TRANSPORT = Slab((Noise("transport", 0.2 * np.sqrt(CAPACITY * CONDUCTIVITY)),), RELAXATION / 2, saved=2)


def solved(run, slab, **options):
    return run(slab.problem(), slab.duration, times=slab.times, **options)


def printed_node_error(solution):
    return float(re.search(r"in the variance of a node: (\S+) %", str(solution))[1]) / 100


@both_solvers
@pytest.mark.parametrize("rows", [0, 24])
@pytest.mark.parametrize("slab", [MULTIPLIER, TRANSPORT], ids=["multiplier", "transport"])
def test_every_node_and_the_flux_are_held(slab, rows, run):
    slab = replace(slab, rows=rows)
    solution = solved(run, slab)
    assert worst_errors(slab, solution)[1] < 0.0075
    assert printed_node_error(solution) < 0.0075
    flux = solution.functional(skfem.LinearForm(lambda v, w: v.grad[0]), boundary="left")
    area = LENGTH if rows else 1.0
    for t, (_, covariance) in zip(slab.times, exact_moments(slab), strict=True):
        assert flux.variance(t) == pytest.approx(covariance[1, 1] * (area * slab.cells / LENGTH) ** 2, rel=0.01)


def test_a_node_that_solve_cannot_afford_is_warned_of_with_its_true_error(monkeypatch):
    monkeypatch.setattr(adaptive, "hold_gauges", lambda *_: None)
    with pytest.warns(fc.AccuracyWarning, match="at the worst node is about"):
        solution = solved(fc.solve, MULTIPLIER)
    true = worst_errors(MULTIPLIER, solution)[1]
    assert true > 0.02
    assert printed_node_error(solution) == pytest.approx(true, rel=0.4)


def test_a_truncation_by_hand_has_its_nodes_measured_if_tol_is_given():
    slab = replace(MULTIPLIER, saved=1)
    with pytest.warns(fc.AccuracyWarning, match="at the worst node.*give tol alone"):
        solution = solved(fc.solve, slab, degree=3, modes=9, tol=0.05)
    assert printed_node_error(solution) == pytest.approx(worst_errors(slab, solution)[1], rel=0.4)


def test_the_meter_sees_a_coarse_subspace_that_is_too_small(monkeypatch):
    def blind(self):
        found = coarse.fget(self)
        return None if found is None else replace(found, lift=0 * found.lift)

    coarse = workspace.Workspace.coarse
    monkeypatch.setattr(workspace.Workspace, "coarse", property(blind))
    monkeypatch.setattr(workspace, "_COSTLY_SECONDS", 0.0)
    mesh = skfem.MeshTri().refined(4)
    term = fc.Term(fc.White(), multiplier=lambda x: 1.2 * np.cos(np.pi * x[0]))
    with pytest.warns(fc.AccuracyWarning, match="not reached"):
        fc.solve(fc.Problem(mesh, diffusion=0.05, initial=1.0, terms=[term]), 1.0, reduce=1e-3)


def test_windows_with_too_few_modes_for_a_node_are_warned_of(monkeypatch):
    def with_one_mode(*arguments):
        grid, windows, errors = layout.lay_out(*arguments)
        return grid, replace(windows, modes=1), errors

    monkeypatch.setattr(whole_march, "lay_out", with_one_mode)
    with pytest.warns(fc.AccuracyWarning, match="at the worst node.*more windows"):
        solution = solved(fc.march, MULTIPLIER)
    assert printed_node_error(solution) == pytest.approx(worst_errors(MULTIPLIER, solution)[1], rel=0.4)


def hot_spot():
    """A frozen multiplier of its own makes a small part of the domain lognormal, beside a much larger variance."""
    mesh = skfem.MeshLine(np.append(np.linspace(0, 1, 5), 1 + 1e-3 * np.arange(1, 13)))
    terms = [
        fc.Term(fc.Frozen(), multiplier=lambda x: 1.3 * (x[0] > 1)),
        fc.Term(fc.White(), additive=lambda x: 10.0 * (x[0] < 1)),
    ]
    return fc.Problem(mesh, diffusion=1e-12, initial=1.0, terms=terms)


def test_a_march_raises_its_degree_for_one_node():
    assert fc.march(hot_spot(), 1.0).variance()[-1] == pytest.approx(np.expm1(1.3**2), rel=0.005)
    with pytest.warns(fc.AccuracyWarning, match="at the worst node"):
        cut = fc.march(hot_spot(), 1.0, degree=4)
    assert printed_node_error(cut) == pytest.approx(1 - cut.variance()[-1] / np.expm1(1.3**2), rel=0.2)


def test_a_compression_that_loses_too_much_is_warned_of(monkeypatch):
    monkeypatch.setattr(moments, "_COMPRESSION", 3.0)
    with pytest.warns(fc.AccuracyWarning, match="lost in the compression"):
        solution = solved(fc.march, TRANSPORT)
    assert worst_errors(TRANSPORT, solution)[1] > 0.005


def pulse_on_a_ring(cells, laps):
    """Under a constant white multiplier, the variance is a fixed multiple of the squared mean."""
    ring, diffusion = fc.periodic(skfem.MeshLine(np.linspace(0, 1, cells + 1)), "x"), 0.512 * laps / cells
    waves, order = 2 * np.pi * np.fft.fftfreq(cells), np.argsort(ring.p[0])
    rates = (-1j * laps * np.sin(waves) - diffusion * cells * (2 - 2 * np.cos(waves))) * 3 * cells / (2 + np.cos(waves))
    start = np.exp(3 * np.cos(2 * np.pi * ring.p[0]))
    variance = np.empty(cells)
    variance[order] = np.fft.ifft(np.fft.fft(start[order]) * np.exp(rates)).real ** 2 * np.expm1(0.09)
    terms = [fc.Term(fc.White(), multiplier=0.3)]
    return fc.Problem(ring, velocity=laps, diffusion=diffusion, initial=start, terms=terms), variance


@both_solvers
@pytest.mark.parametrize(("cells", "laps"), [(64, 2), (256, 0.5)])
def test_a_carried_pulse_arrives_on_time(cells, laps, run):
    problem, variance = pulse_on_a_ring(cells, laps)
    assert run(problem, 1.0).variance() == pytest.approx(variance, rel=0.0075, abs=0.0075 * 0.01 * variance.max())


def test_a_late_pulse_is_warned_of_where_the_steps_cannot_be_afforded(monkeypatch):
    monkeypatch.setattr(grid_check.GridCheck, "_affordable", lambda *_: False)
    problem, variance = pulse_on_a_ring(256, 0.5)
    with pytest.warns(fc.AccuracyWarning, match="The time grid is off"):
        solution = fc.solve(problem, 1.0)
    assert solution.total_variance() == pytest.approx(variance.mean(), rel=0.005)
    assert np.max(np.abs(solution.variance() / variance - 1)[variance > 0.01 * variance.max()]) > 0.015


def test_the_bias_of_an_ordinary_product_is_judged_at_each_node():
    """The far cells hold a hundredth of the total variance, and are lognormal with a bias of their own."""
    problem = hot_spot()
    terms = [replace(problem.terms[0], multiplier=lambda x: 0.9 * (x[0] > 1), product="ordinary"), problem.terms[1]]
    solution = fc.solve(fc.Problem(problem.basis, diffusion=1e-12, initial=1.0, terms=terms), 1.0)
    assert solution.variance()[-1] == pytest.approx(np.exp(0.81) * np.expm1(0.81), rel=0.01)
