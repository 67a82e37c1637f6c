"""Solutions built from closed forms and from random numbers, with no solver involved."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import skfem

from fechaos.chaos.indices import IndexSet
from fechaos.noise.adapted import Modes
from fechaos.noise.increments import increment_covariance
from fechaos.noise.modes import legendre_modes
from fechaos.noise.processes import White
from fechaos.results.base import source_of
from fechaos.results.frames.frame import Frame
from fechaos.results.frames.report import MeasuredErrors, Report
from fechaos.results.models.expansion import ExpansionModel
from fechaos.results.models.source import Source
from fechaos.results.sampling.time_modes import TimeModes
from fechaos.results.solutions import Solution

TIMES = (0.0, 0.25, 1.0)
STEPS = 8
STRENGTHS = np.array([0.5, 0.3])


def profile(x):
    return 1.0 + x[0] + 2.0 * x[1]


def solution_of(basis, times, frames, indices, time_modes, report):
    return Solution(Source(basis, report, ExpansionModel(np.array(times, dtype=float), frames, indices, time_modes)))


def brownian_variables(noises, modes=1):
    """An expansion for each saved time t. Mode 0 is W(t) / √t; further modes are cosines on (0, t)."""
    weights = []
    for t in TIMES:
        count = round(t * STEPS)
        rows = np.zeros((modes, STEPS))
        for mode in range(min(modes, count)):
            wave = np.cos(np.pi * mode * (np.arange(count) + 0.5) / count)
            rows[mode, :count] = wave / np.sqrt(wave @ wave / STEPS)
        weights.append(np.tile(rows, (noises, 1)))
    modes = [Modes(w.T / STEPS, w.T) for w in weights]
    return TimeModes([np.linspace(0, 1, STEPS + 1)] * len(TIMES), modes, [White()] * noises, noises)


def report(noises, rank):
    return Report(
        "euler", "legendre", noises, ("White()",) * noises, rank, 0.05, MeasuredErrors((0.0, 0.02, 0.01)), ("a note",)
    )


def lognormal(factored=True, degree=12):
    """u = profile(x) exp(Σ σ_l W_l(t) − σ_l² t / 2), with the STRENGTHS σ."""
    basis = skfem.Basis(skfem.MeshTri().refined(2), skfem.ElementTriP1())
    indices, mean = IndexSet.full(degree, 1, 2), profile(basis.doflocs)
    vectors, frames = mean[:, None].copy(), []
    for t in TIMES:
        sizes = [
            math.prod((STRENGTHS[term] * t**0.5) ** n / math.factorial(n) ** 0.5 for (term, _), n in powers.items())
            for powers in map(Counter, indices.as_lists()[1:] if t else [])
        ]
        weights = np.reshape(sizes, (-1, 1))
        frames.append(Frame(mean, weights, vectors) if factored else Frame(mean, weights @ vectors.T))
    return solution_of(basis, TIMES, frames, indices, brownian_variables(2), report(2, 1 if factored else None))


def arbitrary(basis, rank=3, mean=None, seed=0, indices=None):
    """Random coefficients on any basis, in a subspace or with `rank=None` on the full mesh."""
    generator, indices = np.random.default_rng(seed), indices or IndexSet.full(2, 2, 2)
    vectors = None if rank is None else generator.standard_normal((basis.N, rank))
    frames = [
        Frame(
            generator.standard_normal(basis.N) if mean is None else mean,
            generator.standard_normal((len(indices) - 1 if t else 0, basis.N if rank is None else rank)),
            vectors,
        )
        for t in TIMES
    ]
    noises, modes = indices.variables.term_count, indices.variables.modes.max() + 1
    return solution_of(basis, TIMES, frames, indices, brownian_variables(int(noises), modes), report(int(noises), rank))


def graded_grid(t, steps=40, shortest=1e-13):
    """Steps that shrink geometrically towards t."""
    return np.append(t - t * np.geomspace(1.0, shortest, steps), t)


def on_own_grids(noises, times, steps=40, modes=2, t_end=None):
    """Each saved time has a graded grid, and u at node v is variable v. Mode 0 of a noise is X(t) / its std."""
    indices = IndexSet.full(1, modes, len(noises))
    size = len(indices.variables)
    basis = skfem.Basis(skfem.MeshLine(np.arange(max(size, 2), dtype=float)), skfem.ElementLineP1())
    grids = [graded_grid(t, steps) for t in times]
    expansions = []
    for grid in grids:
        parts = [legendre_modes(increment_covariance(noise, grid), modes) for noise in noises]
        expansions.append(Modes(np.hstack([p.integrals for p in parts]), np.hstack([p.weights for p in parts])))
    variables = TimeModes([grids[0], *grids], [expansions[0], *expansions], noises, len(noises), t_end)
    mean, rows = np.zeros(basis.N), np.eye(basis.N)[indices.table[1:, 0]]
    frames = [Frame(mean, rows[:0])] + [Frame(mean, rows)] * len(times)
    description = Report("euler", "adapted", len(noises), [repr(noise) for noise in noises])
    return solution_of(basis, [0.0, *times], frames, indices, variables, description)


def remade(solution, last_frame=None, **changes):
    """The solution with another last frame, or with changes to its report."""
    source = source_of(solution)
    frames = [*source.frames[:-1], last_frame or source.frames[-1]]
    changed = replace(source.report, **changes)
    return solution_of(source.basis, source.times, frames, source.model.indices, source.model.time_modes, changed)
