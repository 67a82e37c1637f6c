"""A pollutant in a channel. Its decay rate is a random field, and its source flickers. Writes out/pollutant.pvd."""

import numpy as np
import skfem
from matplotlib.figure import Figure

import fechaos as fc

DECAY = 0.4


def outfall(x):
    return 20 * np.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.4) ** 2) / 0.02)


def main(cells=32, count=60):
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 3, 3 * cells + 1), np.linspace(0, 1, cells + 1))
    field = fc.Matern(length=0.5, smoothness=1.5, std=0.4)
    decay_terms = fc.karhunen_loeve(mesh, field, fc.Fractional(hurst=0.8), count=count)
    problem = fc.Problem(
        mesh.with_boundaries({"inlet": lambda x: x[0] == 0}),
        diffusion=0.03,
        velocity=lambda x: [4 * x[1] * (1 - x[1]), 0.0],
        reaction=-DECAY,
        source=outfall,
        dirichlet={"inlet": 0.0},
        terms=[fc.Term(fc.Exponential(0.5), additive=lambda x: 0.3 * outfall(x)), *decay_terms],
    )
    solution = fc.solve(problem, t_end=2.5, steps=50, tol=0.1)
    print(solution)
    solution.export("out/pollutant.pvd")

    shares = solution.sobol()
    panels = {
        "mean": "mean",
        "standard deviation": "std",
        "share of the variance: the source": shares[0],
        "share of the variance: the decay rate": 1 - shares[0] - (solution.variance() == 0),
    }
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    for ax, (title, values) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        solution.plot(values, ax=ax)
        ax.set_title(title)
    figure.savefig("out/pollutant.png", dpi=90)
    return problem, solution


if __name__ == "__main__":
    main()
