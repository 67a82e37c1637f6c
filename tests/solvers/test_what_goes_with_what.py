"""Runs every cell of the manual's table. What it allows must be right at every node, and must not warn."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from combined_cases import CAPACITY, CONDUCTIVITY, LENGTH, RELAXATION, Noise, Slab, worst_errors
from field_references import line

import fechaos as fc

SOLVERS = ("solve", "march", "stationary")
PAGE = (Path(__file__).parents[2] / "docs" / "choosing.md").read_text(encoding="utf-8")
ROWS = [row.split(" | ") for row in PAGE.split("## What goes with what")[1].splitlines() if row.startswith("| ")][2:]
TABLE = {row[0].removeprefix("| "): dict(zip(SOLVERS, row[1:4], strict=True)) for row in ROWS}

SPAN = RELAXATION / 4
SOURCE = Noise("additive", 2 * CAPACITY / SPAN**0.5)
FLUX = Noise("neumann", CAPACITY * LENGTH / SPAN, SPAN / 3)
MULTIPLIER = Noise("multiplier", 0.005 * CAPACITY / SPAN**0.5, half=1)
STRONG = replace(MULTIPLIER, size=0.4 * CAPACITY / SPAN**0.5)
FROZEN = Noise("multiplier", 0.3 * CAPACITY / SPAN, np.inf, product="ordinary")
TRANSPORT = Noise("transport", 0.4 * (CAPACITY * CONDUCTIVITY) ** 0.5)
FIELD = Noise("additive", 200 * CAPACITY * (LENGTH / SPAN) ** 0.5, space="white")
COLOURED_FIELD = replace(FIELD, size=FIELD.size / SPAN**0.5, memory=SPAN / 3)
WHITE = fc.White()
ANDERSON = fc.Term(WHITE, multiplier=0.3, space="white")
PLAIN = fc.Term(WHITE, additive=1.0)
EXPANSION = fc.Expansion({((0, 0),): 1.0})


def run(solver, problem, duration=1.0, **options):
    return (
        fc.stationary(problem, **options)
        if solver == "stationary"
        else getattr(fc, solver)(problem, duration, **options)
    )


def slab(*noises, **features):
    """Is checked against the exact moments."""

    def check(solver):
        case = Slab(noises, SPAN, saved=2, cells=8, **features)
        if solver == "stationary":
            case, options = replace(case, duration=10 * RELAXATION, saved=1), {}
        else:
            options = {"times": case.times}
        in_mean, in_variance = worst_errors(case, run(solver, case.problem(), SPAN, **options))
        assert in_mean < 0.005
        assert in_variance < 0.01

    return check


def vessel(*terms, **data):
    """Is well mixed, and forgets within a tenth of the run."""
    return fc.Problem(line(2), diffusion=1e3, reaction=-10.0, terms=list(terms), **data)


def has_variance(expected, problem, **options):
    def check(solver):
        assert run(solver, problem(), **options).variance() == pytest.approx(expected, rel=0.01)

    return check


@cache
def solved(solver, *terms):
    return run(solver, vessel(*terms, source=10.0))


def samples(solver):
    point = solved(solver, fc.Term(WHITE, multiplier=0.5, additive=0.5)).at(0.5)
    assert point.sample(4000).std() == pytest.approx(point.std(), rel=0.05)
    assert point.exceedance(point.quantile(0.8, count=4000), count=4000) == pytest.approx(0.2, abs=1e-3)


def shares(*terms):
    def check(solver):
        assert solved(solver, *terms).sobol() == pytest.approx(np.full((2, 3), 0.5), abs=0.01)

    return check


def coefficients(*terms):
    def check(solver):
        solution = solved(solver, *terms)
        assert sum(solution.coefficient(index) ** 2 for index in solution.indices[1:]) == pytest.approx(0.05, rel=0.01)

    return check


def realisation(*terms):
    def check(solver):
        """Increments of 0.01 in each hundredth of the run are a source of 1."""
        assert solved(solver, *terms).realize(np.full((1, 100), 0.01)) == pytest.approx(1.1, rel=1e-3)

    return check


def estimate(solver):
    for term in (PLAIN, replace(PLAIN, space="white")):
        problem = vessel(term, fc.Term(fc.Fluctuation(1.0, 0.3), multiplier=1.0), source=10.0)
        assert (
            0
            < fc.estimate_error(
                problem, solved(solver, PLAIN) if solver != "solve" else run(solver, problem), probes=32
            ).relative
            < 0.05
        )


def series_of(**term):
    return lambda: fc.Problem(line(2), terms=fc.Series(lambda number: fc.Term(WHITE, **term)))


CHECKS = {
    "additive or boundary noise, white or coloured": [slab(SOURCE, FLUX, Noise("dirichlet", 1.0, SPAN))],
    "a `Gaussian` or `Volterra` noise": [
        has_variance(0.05, lambda: vessel(fc.Term(fc.Gaussian(np.minimum), additive=1.0)))
    ],
    "white noise that multiplies u, by either product": [
        slab(STRONG, replace(TRANSPORT, size=TRANSPORT.size / 4, product="ordinary"))
    ],
    "coloured noise that multiplies u": [slab(FROZEN)],
    "data that vary in time": [has_variance(0.04525, lambda: vessel(fc.Term(WHITE, additive=lambda t: t)))],
    "a `Series`": [slab(SOURCE, series=True), slab(SOURCE, MULTIPLIER, series=True)],
    "a `Series` of white multipliers with the ordinary product": [
        has_variance(0, series_of(multiplier=1.0, product="ordinary"))
    ],
    "a `RandomField` start": [slab(MULTIPLIER, start_length=LENGTH / 2)],
    "a `RandomField` start and a `Series`": [slab(MULTIPLIER, series=True, start_length=LENGTH / 2)],
    # The variable is W(1), whose covariance with the response to W is a tenth.
    "an `Expansion` as a source": [has_variance(0.05 + 0.01 + 0.02, lambda: vessel(PLAIN, source=EXPANSION))],
    "additive noise with `space`": [slab(FIELD, FLUX), slab(replace(SOURCE, space=LENGTH / 2), peclet=4.0)],
    "`neumann` or `ambient` with `space`": [
        slab(replace(FLUX, space="white"), Noise("ambient", 1.0, SPAN, space=LENGTH))
    ],
    "`dirichlet` with a covariance in `space`": [slab(Noise("dirichlet", 1.0, SPAN, space=LENGTH))],
    "additive `space` beside a white multiplier or transport": [slab(FIELD, STRONG), slab(FIELD, TRANSPORT)],
    "coloured additive `space` beside a white multiplier": [slab(COLOURED_FIELD, replace(STRONG, half=0))],
    "additive `space` beside a coloured multiplier": [slab(FIELD, FROZEN)],
    "a multiplier with a covariance in `space`, by either product": [
        slab(replace(STRONG, space=2 * LENGTH, product=product)) for product in ("wick", "ordinary")
    ],
    "a multiplier that is white in `space`, in 1D": [has_variance(0.09 / 19.91, lambda: vessel(ANDERSON, source=10.0))],
    "a multiplier that is white in `space`, beside coloured noise": [
        has_variance(
            0.01 + 0.09 * 1.01 / 19.91, lambda: vessel(ANDERSON, fc.Term(fc.Frozen(), additive=1.0), source=10.0)
        )
    ],
    "`space` in a `Series`": [has_variance(0, series_of(additive=1.0, space="white"))],
    "`space` and an `Expansion`": [has_variance(0, lambda: vessel(PLAIN, ANDERSON, source=EXPANSION))],
    "`tol`": [has_variance(0.05, lambda: vessel(PLAIN), tol=0.01)],
    "`noises`, with or without `space`": [
        has_variance(0.05, lambda: vessel(replace(PLAIN, space="white"), PLAIN), noises=1),
        has_variance(0.05, lambda: vessel(PLAIN, ANDERSON), noises=1),
    ],
    "`sample`, `quantile` and `exceedance`": [samples],
    "`sobol`": [shares(PLAIN, replace(PLAIN, space="white"))],
    "`sobol` of a closed second moment": [shares(replace(PLAIN, additive=0.3), ANDERSON)],
    "`indices` and `coefficient`": [coefficients(PLAIN)],
    "`realize`": [realisation(PLAIN)],
    "`indices`, `coefficient` or `realize` with `space`": [
        check(replace(PLAIN, space="white")) for check in (coefficients, realisation)
    ],
    "`estimate_error`, with or without `space`": [estimate],
}


def test_every_row_has_checks():
    assert list(TABLE) == list(CHECKS)
    assert {answer for row in TABLE.values() for answer in row.values()} == {"yes", "no"}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("row", CHECKS)
def test_cell(row, solver):
    for check in CHECKS[row]:
        if TABLE[row][solver] == "yes":
            check(solver)
        else:
            with pytest.raises(fc.InputError):
                check(solver)


HELD = Noise("dirichlet", 1.0, SPAN)


@pytest.mark.parametrize(
    ("solver", "noises"),
    [
        ("solve", (HELD, FIELD, FROZEN)),
        ("march", (HELD, FIELD, replace(STRONG, half=0))),
        ("stationary", (HELD, replace(STRONG, space=2 * LENGTH, product="ordinary"))),
    ],
)
def test_a_noisy_held_value_outlasts_the_splitting_of_a_field(solver, noises):
    slab(*noises)(solver)
