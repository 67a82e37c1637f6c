"""Solutions built from closed forms and from random numbers, with no solver involved."""

import math
from collections import Counter

import numpy as np
import skfem

from fechaos.chaos.indices import IndexSet
from fechaos.noise.adapted import Modes
from fechaos.results.frame import Frame
from fechaos.results.report import Report
from fechaos.results.solution import Solution
from fechaos.results.variables import Variables

TIMES = (0.0, 0.25, 1.0)
STEPS = 8
STRENGTHS = np.array([0.5, 0.3])


def profile(x):
    return 1.0 + x[0] + 2.0 * x[1]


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
    return Variables(np.linspace(0, 1, STEPS + 1), STEPS, noises, [Modes(w.T / STEPS, w.T) for w in weights])


def report(noises, rank):
    return Report("euler", "legendre", noises, ("White()",) * noises, rank, 0.05, (0.0, 0.02, 0.01), ("a note",))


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
    return Solution(basis, TIMES, frames, indices, brownian_variables(2), report(2, 1 if factored else None))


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
    noises, modes = indices.variables.max(axis=0) + 1
    return Solution(basis, TIMES, frames, indices, brownian_variables(int(noises), modes), report(int(noises), rank))
