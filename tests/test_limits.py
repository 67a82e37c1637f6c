"""Requests far beyond real use are refused before any work."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import skfem

import fechaos as fc
from fechaos.support.limits import LIMITS

MESH = skfem.MeshLine().refined(1)
TERM = fc.Term(fc.White(), multiplier=0.1)
ROD = fc.Problem(MESH, initial=1.0, reaction=-1.0, source=1.0, terms=[TERM])
SERIES = fc.Problem(MESH, initial=1.0, terms=fc.Series(lambda n: fc.Term(fc.White(), multiplier=0.5**n)))
MANY = np.linspace(0, 1, 1_100_000)


@pytest.fixture(scope="module")
def solution():
    return fc.solve(ROD, 1.0)


REQUESTS = {
    "times": lambda _: fc.solve(ROD, 1.0, times=MANY),
    "times, endless": lambda _: fc.march(ROD, 1.0, times=itertools.count()),
    "times, a range": lambda _: fc.solve(ROD, 1e12, times=range(10**12)),
    "steps": lambda _: fc.march(ROD, 1.0, steps=10**12),
    "windows": lambda _: fc.march(ROD, 1.0, windows=10**9),
    "modes": lambda _: fc.solve(ROD, 1.0, modes=10**9),
    "terms": lambda _: fc.Problem(MESH, terms=[TERM] * 10**6),
    "terms, endless": lambda _: fc.Problem(MESH, terms=itertools.repeat(TERM)),
    "noises": lambda _: fc.solve(SERIES, 1.0, noises=10**8),
    "noises, stationary": lambda _: fc.stationary(SERIES, noises=10**8),
    "noises, bounds": lambda _: fc.error_bounds(SERIES, 1.0, degree=2, noises=10**8),
    "The term": lambda _: fc.Expansion({((10**9, 0),): 1.0}),
    "The mode": lambda _: fc.Expansion({((0, 10**9),): 1.0}),
    "probes": lambda solution: fc.estimate_error(ROD, solution, probes=10**10),
    "samples": lambda solution: solution.to_meshio(samples=10**7),
    "coefficients": lambda solution: solution.to_meshio(coefficients=itertools.repeat([])),
    "quantiles": lambda solution: solution.to_meshio(quantiles=MANY),
    "exceedance": lambda solution: solution.to_meshio(exceedance=MANY),
    "count": lambda solution: solution.at(0.5).exceedance(1.0, count=10**13),
    "level": lambda solution: solution.exceedance(MANY),
    "lags": lambda _: fc.stationary(ROD).at(0.5).autocovariance(MANY),
    "frequencies": lambda _: fc.stationary(ROD).at(0.5).spectrum(np.broadcast_to(1.0, 10**12)),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_the_refusal_names_the_argument_and_its_limit(name, solution):
    with pytest.raises(fc.InputError, match=rf"^{name.split(',')[0]} .* at most 10*,000"):
        REQUESTS[name](solution)


def test_lists_whose_results_would_not_fit_are_refused(solution, monkeypatch):
    monkeypatch.setenv("FECHAOS_MEMORY_GB", "0.01")
    for levels in (MANY, range(10**12)):
        with pytest.raises(fc.MemoryLimitError, match="Ask for fewer"):
            solution.quantile(levels)


def test_repeated_times_count_once():
    assert fc.solve(ROD, 1.0, times=np.tile([0.5, 1.0], 10**6)).times.tolist() == [0.0, 0.5, 1.0]


def test_the_manual_states_every_limit():
    rows = (Path(__file__).parents[1] / "docs" / "problems.md").read_text(encoding="utf-8").splitlines()
    for name, limit in LIMITS.items():
        argument = name.removeprefix("sampled ")
        assert any(f"`{argument}`" in row and f"| {limit.most:,} |" in row for row in rows), name
