"""A long run with the noise's memory kept, beside one that restarts it in each window; and the Hurst index."""

import warnings
from pathlib import Path

import numpy as np
import skfem
from matplotlib.figure import Figure

import fechaos as fc


def rod(noise):
    return fc.Problem(
        skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 13)), skfem.ElementLineP2()),
        diffusion=0.1,
        initial=lambda x: 1 + 0.5 * np.cos(np.pi * x[0]),
        terms=[fc.Term(noise, multiplier=lambda x: 0.3 + 0.6 * np.cos(np.pi * x[0]))],
    )


def history(solution):
    return solution.times, [solution.total_variance(t) for t in solution.times]


def main(hurst_indices=(0.3, 0.5, 0.65, 0.75)):
    problem = rod(fc.OrnsteinUhlenbeck(rate=2.0))
    kept = fc.march(problem, t_end=8.0, times=np.linspace(0, 8, 33))
    with warnings.catch_warnings(action="ignore", category=fc.AccuracyWarning):
        restarted = fc.march(problem, t_end=8.0, windows=32, memory=0)
    times = np.linspace(0, 2, 33)
    by_hurst = {hurst: fc.march(rod(fc.Fractional(hurst)), t_end=2.0, times=times) for hurst in hurst_indices}
    print(kept)
    print(f"A restart in each window gives {restarted.total_variance():.4f} instead.")

    figure = Figure(figsize=(11, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, subplot_kw={"xlabel": "t", "ylabel": "∫ Var u dx"})
    left.plot(*history(kept), label="memory kept")
    left.plot(*history(restarted), "--", label="restarted: memory=0")
    left.legend(title="Ornstein–Uhlenbeck noise")
    for hurst, solution in by_hurst.items():
        right.plot(*history(solution), label=f"hurst = {hurst}")
    right.legend(title="fractional noise")
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/long_memory.png", dpi=90)
    return kept, restarted, by_hurst


if __name__ == "__main__":
    main()
