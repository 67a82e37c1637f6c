"""How close estimate_error comes to the true error, and how often its interval covers it, over 100 seeds."""

import math
import warnings

import numpy as np
import skfem

import fechaos as fc

SEEDS = 100
BASIS = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 7)), skfem.ElementLineP2())
NOISES = [fc.White(), fc.OrnsteinUhlenbeck(2.0), fc.Fractional(0.75), fc.Fractional(0.3)]


def rod(noise):
    terms = [fc.Term(noise, multiplier=lambda x: 0.3 + 0.6 * np.cos(np.pi * x[0]))]
    return fc.Problem(BASIS, diffusion=0.1, initial=lambda x: 1 + 0.5 * np.cos(np.pi * x[0]), terms=terms)


def report(name, problem, variance, **truncation):
    with warnings.catch_warnings(action="ignore", category=fc.AccuracyWarning):
        solution = fc.solve(problem, 1.0, **truncation)
    truth = math.sqrt(1 - solution.total_variance() / variance)
    estimates = [fc.estimate_error(problem, solution, seed=seed) for seed in range(SEEDS)]
    ratios = [estimate.relative / truth for estimate in estimates]
    covered = sum(estimate.interval[0] <= truth <= estimate.interval[1] for estimate in estimates)
    print(f"  {name}: true {truth:.3f}, ratio {min(ratios):.2f} to {max(ratios):.2f}, covered {covered}", flush=True)


def main():
    print(f"estimate_error with its default probes, {SEEDS} seeds")
    for noise in NOISES:
        variance = fc.solve(rod(noise), 1.0, degree=8, modes=8).total_variance()
        report(f"rod, {noise}, N = 3, n = 2", rod(noise), variance, degree=3, modes=2)
    for size, degree in ((0.5, 2), (1.5, 6)):
        problem = fc.Problem(BASIS, initial=1.0, terms=[fc.Term(fc.White(), multiplier=size)])
        variance = fc.solve(problem, 1.0, degree=30, modes=1).total_variance()
        report(f"lognormal, σ = {size}, N = {degree}", problem, variance, degree=degree, modes=1)


if __name__ == "__main__":
    main()
