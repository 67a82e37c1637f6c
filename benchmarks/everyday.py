"""Six runs with no numerical option, from the mesh to the variance at every saved time.

Each is timed in deterministic solves of 100 steps by SciPy, and in fechaos's own runs of the same problem without
noise.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import median
from typing import Any

import cases
import numpy as np
import skfem
from isolation import isolated

import fechaos as fc

SQUARE = cases.unit_mesh("plate", 129)
CHANNEL = skfem.MeshTri.init_tensor(np.linspace(0, 3, 193), np.linspace(0, 1, 65))
YARDSTICK_STEPS = 100
REPEATS = 3


def hill(x):
    return np.prod(np.sin(np.pi * x), axis=0)


def outfall(x):
    return 20 * np.exp(-np.sum((x - 0.4) ** 2, axis=0) / 0.02)


def tidal_flow(x, t):
    return 3 * np.cos(4 * np.pi * t) * np.stack([0.5 - x[1], x[0] - 0.5])


def burst(x, t):
    return 3 * np.exp(-np.square((t - 0.4) / 0.03)) * np.cos(np.pi * x[0])


def ripples(noise, size, count):
    """Cosines along x and y in turn, whose wave number rises and whose size falls."""

    def ripple(number):
        waves, axis = divmod(number, 2)
        return lambda x: size * np.cos((waves + 1) * np.pi * x[axis]) / (number + 1)

    return [fc.Term(noise, multiplier=ripple(number)) for number in range(count)]


def plume_terms():
    decay = fc.karhunen_loeve(CHANNEL, fc.Matern(0.5, 1.5, 0.4), fc.Fractional(0.8), count=60)
    return [fc.Term(fc.Exponential(0.5), additive=lambda x: 0.3 * outfall(x)), *decay]


def weather_terms():
    return fc.karhunen_loeve(SQUARE, fc.Matern(0.3, 1.5, 1.0), fc.Exponential(0.05), count=30, additive=True)


@dataclass(frozen=True)
class Case:
    """`variance` is the total at the end, from runs with many steps. It is good to 0.3 %."""

    terms: Callable[[], list[fc.Term]]
    frames: int
    variance: float
    changes: dict[str, Any] = field(default_factory=dict)
    t_end: float = 1.0
    mesh: skfem.Mesh = field(default_factory=lambda: SQUARE)

    def run(self, noisy=True):
        data = {"diffusion": 0.02, "initial": hill, "dirichlet": 0.0} | self.changes
        problem = fc.Problem(self.mesh, **data, terms=self.terms() if noisy else [])
        solution = fc.solve(problem, self.t_end, times=np.linspace(0, self.t_end, self.frames + 1))
        for t in solution.times:
            solution.variance(t)
        return solution


RIVER = {
    "diffusion": 0.015,
    "velocity": lambda x: [4 * x[1] * (1 - x[1]), 0.0],
    "reaction": -0.4,
    "source": outfall,
    "initial": 0.0,
    "dirichlet": {"inlet": 0.0},
}
TIDE = {"velocity": tidal_flow, "initial": lambda x: x[0] * hill(x)}
CASES = {
    "pulse": Case(lambda: [fc.Term(fc.White(), multiplier=burst)], 2, 5.198e-3),
    "strong": Case(lambda: ripples(fc.White(), 1.2, 8), 4, 5.765e-2),
    "weather": Case(weather_terms, 20, 0.1905, {"diffusion": 0.05, "initial": 0.0}, 10.0),
    "movie": Case(lambda: ripples(fc.Fractional(0.75), 0.5, 8), 100, 7.456e-3),
    "tide": Case(lambda: ripples(fc.Exponential(0.2), 0.6, 4), 10, 2.113e-3, TIDE),
    "plume": Case(plume_terms, 10, 0.4527, RIVER, 2.5, CHANNEL.with_boundaries({"inlet": lambda x: x[0] == 0})),
}


def measure(name):
    cases.warm_up()
    case = CASES[name]
    runs = []
    for _ in range(REPEATS):  # They take turns, so that a noisy machine slows all alike.
        single = median(cases.timed(lambda: cases.deterministic_solve(case.mesh, YARDSTICK_STEPS))[0] for _ in range(3))
        seconds, solution = cases.timed(case.run)
        runs.append((seconds, single, seconds / single))
    seconds, single, ratio = map(median, zip(*runs, strict=True))
    ratios = sorted(run[2] for run in runs)
    quiet, _ = cases.timed(lambda: case.run(noisy=False))
    error = solution.total_variance() / case.variance - 1
    return (
        f"{seconds:.1f} s, {ratio:.1f} ({ratios[0]:.1f} to {ratios[-1]:.1f}) deterministic solves of {single:.2f} s, "
        f"{seconds / quiet:.1f} runs without noise, variance {error:+.2%}, "
        f"rank {solution.rank}, {len(solution.indices):,} coefficients"
    )


def main(names):
    print("Everyday runs with default settings")
    for name in names:
        print(f"  {name}: {isolated(measure, name)}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or CASES)
