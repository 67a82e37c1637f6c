"""The time to 1 % error in the variance field, against Monte Carlo and Sobol points. Draws out/error_against_time.png.

The error is in the L2 norm, relative to a reference with four times the steps and a truncation error of 0.01 %.
"""

from pathlib import Path

import cases
import numpy as np
from matplotlib.figure import Figure
from sampling import PANEL, Sampler, SubspaceSampler, random_increments, sobol_increments

import fechaos as fc

SIDE, NOISES, TARGET = 129, [fc.White()] * 8, 0.01
PATHS, REPEATS = 4096, 4
TOLERANCES = (0.3, 0.15, 0.1, 0.05, 0.03)


def chaos(mesh, error):
    def run(tol):
        return fc.solve(cases.problem(mesh, NOISES), 1.0, steps=cases.STEPS, tol=tol).variance()

    runs = [
        min((cases.timed(lambda tol=tol: run(tol)) for _ in range(3)), key=lambda pair: pair[0]) for tol in TOLERANCES
    ]
    return np.array([(seconds, error(variance)) for seconds, variance in runs])


def sampled(sampler, draw, error):
    """(seconds, root-mean-square error) for more and more paths, and the error of all paths together."""
    runs = [
        cases.timed(lambda seed=seed: sampler.sums(draw(cases.STEPS, len(NOISES), PATHS, seed)))
        for seed in range(REPEATS)
    ]
    each, curve = min(seconds for seconds, _ in runs) / PATHS, []
    for paths in (128, 256, 512, 1024, 2048, 4096):
        errors = [error(sampler.variance(part)) for _, sums in runs for part in np.split(sums, PATHS // paths)]
        curve.append((paths * each, np.sqrt(np.mean(np.square(errors)))))
    return np.array(curve), each, error(sampler.variance(np.vstack([sums for _, sums in runs])))


def report(name, sampler, draw, error, ours):
    """Print a peer's time to the target, and return its curve."""
    curve, each, pooled = sampled(sampler, draw, error)
    seconds, errors = curve.T
    print(
        f"  {name}: {1e3 * each:.3f} ms a path; errors", *(f"{value:.2%}" for value in errors), f"; pooled {pooled:.2%}"
    )
    if draw is random_increments:  # from the four best-averaged points, at the rate 1/2, as if there were no bias
        stepping, how = np.mean(seconds[:4] * (errors[:4] / TARGET) ** 2), "scaled"
    else:
        rate, level = np.polyfit(np.log(seconds), np.log(errors), 1)
        stepping, how = np.exp((np.log(TARGET) - level) / rate), f"fitted, rate {-rate:.2f}"
    needed = sampler.setup + stepping
    print(f"    {stepping / each:,.0f} paths ({how}) and {sampler.setup:.2f} s of set-up: {needed:.1f} s,", end=" ")
    print(f"{needed / ours:.1f} times fechaos at tol=0.1", flush=True)
    return curve + np.array([sampler.setup, 0.0])


def main():
    cases.warm_up()
    mesh = cases.unit_mesh("plate", SIDE)
    problem = cases.problem(mesh, NOISES)
    reference = fc.solve(problem, 1.0, steps=4 * cases.STEPS, tol=0.01).variance()

    def error(variance):
        return problem.triple.norm(variance - reference) / problem.triple.norm(reference)

    reduced = [SubspaceSampler(lambda: cases.problem(mesh, NOISES), cases.STEPS) for _ in range(3)]
    samplers = {"": Sampler(problem, cases.STEPS), " in the subspace": min(reduced, key=lambda own: own.setup)}
    print(f"To {TARGET:.0%} error in the variance field: 8 white noises on {mesh.nvertices:,} nodes")
    curves = {"fechaos": chaos(mesh, error)}
    for tol, (seconds, found) in zip(TOLERANCES, curves["fechaos"], strict=True):
        print(f"  fechaos, tol={tol}: {seconds:.2f} s, error {found:.2%}")
    ours = curves["fechaos"][TOLERANCES.index(0.1), 0]  # tol² is the target
    for place, sampler in samplers.items():
        sampler.sums(random_increments(2, len(NOISES), PANEL, 0))
        for name, draw in (("Monte Carlo", random_increments), ("Sobol points", sobol_increments)):
            curves[name + place] = report(name + place, sampler, draw, error, ours)

    figure = Figure(figsize=(6.5, 4), layout="constrained")
    ax = figure.add_subplot(xlabel="seconds", ylabel="relative error of the variance field")
    for name, curve in curves.items():
        ax.loglog(*curve.T, "o-", label=name)
    ax.axhline(TARGET, color="grey", linestyle=":")
    ax.legend()
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/error_against_time.png", dpi=100)


if __name__ == "__main__":
    main()
