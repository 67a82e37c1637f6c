"""Filtering: the Zakai equation is solved once, and then evaluated on any record of the observations.

The signal obeys dS = −a S dt + b dV and is observed as dY = h S dt + dW. Its density given Y is proportional to u:

    du = (b²/2 u'' + (a x u)') dt + h x u dY

Any drift and any observation function would do. Linear ones let the Kalman–Bucy filter check the result.
"""

from pathlib import Path

import numpy as np
import skfem
from matplotlib.figure import Figure

import fechaos as fc

A, B, H = 1.0, 0.8, 1.5
START_MEAN, START_VARIANCE = 0.3, 0.25
STEPS = 200


def observe(seed):
    """A path of the signal, and the increments of its observation."""
    rng, dt = np.random.default_rng(seed), 1 / STEPS
    signal = [rng.normal(START_MEAN, START_VARIANCE**0.5)]
    for kick in rng.normal(0, dt**0.5, STEPS):
        signal.append(signal[-1] * (1 - A * dt) + B * kick)
    return np.array(signal), H * np.array(signal[:-1]) * dt + rng.normal(0, dt**0.5, STEPS)


def kalman_bucy(increments):
    moments, dt = [(START_MEAN, START_VARIANCE)], 1 / STEPS
    for dy in increments:
        m, p = moments[-1]
        moments.append((m - A * m * dt + p * H * (dy - H * m * dt), p + (B**2 - 2 * A * p - (H * p) ** 2) * dt))
    return np.array(moments)


def main(frames=20, seed=3):
    problem = fc.Problem(
        skfem.Basis(skfem.MeshLine(np.linspace(-4, 4, 41)), skfem.ElementLineP2()),
        diffusion=B**2 / 2,
        velocity=lambda x: -A * x[0],
        reaction=A,
        initial=lambda x: np.exp(-((x[0] - START_MEAN) ** 2) / (2 * START_VARIANCE)),
        dirichlet=0.0,
        terms=[fc.Term(fc.White(), multiplier=lambda x: H * x[0])],
    )
    solution = fc.solve(problem, t_end=1.0, times=np.linspace(0, 1, frames + 1))

    # From here on nothing is solved.
    signal, increments = observe(seed)
    powers = [solution.functional(skfem.LinearForm(lambda v, w, k=k: w.x[0] ** k * v)) for k in range(3)]
    mass, first, second = np.array([[power.realize(increments, t) for t in solution.times] for power in powers])
    mean, std = first / mass, np.sqrt(second / mass - (first / mass) ** 2)
    exact = kalman_bucy(increments)
    gap = np.abs(np.column_stack([mean, std**2]) - exact[:: STEPS // frames]).max(axis=0)
    print(f"Largest difference from the Kalman–Bucy filter: mean {gap[0]:.4f}, variance {gap[1]:.4f}")

    figure, times = Figure(figsize=(8, 3.8), layout="constrained"), np.linspace(0, 1, STEPS + 1)
    ax = figure.add_subplot(xlabel="t")
    ax.plot(times, signal, color="grey", linewidth=0.8, label="hidden signal")
    ax.fill_between(times, *(exact[:, 0] + sign * exact[:, 1] ** 0.5 for sign in (-1, 1)), alpha=0.2)
    ax.plot(times, exact[:, 0], label="Kalman–Bucy: mean ± std")
    ax.errorbar(solution.times, mean, std, fmt="o", markersize=4, label="Zakai equation by chaos")
    ax.legend(ncols=3, loc="upper center", bbox_to_anchor=(0.5, 1.13), frameon=False)
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/filtering.png", dpi=90)
    return gap


if __name__ == "__main__":
    main()
