"""Chlorine from an outfall spreads in a slow river, and sunlight breaks it down. Writes out/pollutant.pvd.

The discharge fluctuates, and the decay rate is a random field under drifting clouds. u is the concentration in g/m³,
averaged over the depth. Lengths are in metres and times in seconds.
"""

import numpy as np
import skfem
from matplotlib.figure import Figure

import fechaos as fc

LENGTH, WIDTH, DEPTH = 180.0, 60.0, 1.5  # m
SPEED, MIXING = 0.12, 0.05  # m/s in midstream, and m²/s
DECAY = np.log(2) / 1200  # 1/s: a half-life of 20 minutes
DISCHARGE = 1.0  # g/s
OUTFALL, SPREAD = (30.0, 24.0), 6.0  # m
INTAKE = (150.0, 24.0)


def current(x):
    return [SPEED * (1 - (2 * x[1] / WIDTH - 1) ** 4), 0.0]


def outfall(x):
    """The source that a discharge of 1 g/s makes."""
    distance_squared = (x[0] - OUTFALL[0]) ** 2 + (x[1] - OUTFALL[1]) ** 2
    return np.exp(-distance_squared / (2 * SPREAD**2)) / (2 * np.pi * SPREAD**2 * DEPTH)


def main(cells=24, count=10):
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, LENGTH, 3 * cells + 1), np.linspace(0, WIDTH, cells + 1))
    discharge = fc.Term(fc.Fluctuation(std=0.2 * DISCHARGE, correlation_time=600.0), additive=outfall)
    clouds = fc.karhunen_loeve(
        mesh,
        fc.Matern(length=100.0, smoothness=2.5, std=1.0),
        fc.Fluctuation(std=0.4 * DECAY, correlation_time=1800.0),
        count=count,
        product="ordinary",
    )
    problem = fc.Problem(
        mesh.with_boundaries({"inlet": lambda x: x[0] == 0}),
        diffusion=MIXING,
        velocity=current,
        stabilise=True,  # The cell Péclet number is 3.
        reaction=-DECAY,
        source=lambda x: DISCHARGE * outfall(x),
        dirichlet={"inlet": 0.0},
        terms=[discharge, *clouds],
    )
    solution = fc.solve(problem, t_end=1800.0)
    intake = solution.at(INTAKE)
    held = sum(problem.triple.norm(term.multiplier) ** 2 for term in clouds) / (LENGTH * WIDTH)
    print(solution)
    print(f"The {count} terms of the decay rate hold {held:.1%} of its variance.")
    print(f"At the intake there are {intake.mean():.3f} ± {intake.std():.3f} g/m³,", end=" ")
    print(f"and the discharge makes {intake.sobol()[0]:.0%} of the variance.")
    print("Open", solution.export("out/pollutant.pvd"), "in ParaView.")
    draw(solution)
    return problem, solution


def draw(solution):
    std, shares = solution.std(), solution.sobol()
    panels = {
        "mean (g/m³)": "mean",
        "standard deviation (g/m³)": "std",
        "standard deviation from the discharge": std * np.sqrt(shares[0]),
        "standard deviation from the decay rate": std * np.sqrt(shares[1:].sum(axis=0)),
    }
    figure = Figure(figsize=(12, 4.6), layout="constrained")
    for ax, (title, values) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        solution.plot(values, ax=ax)
        ax.plot(*INTAKE, "r+")
        ax.set(title=title, xlim=(0, LENGTH), ylim=(0, WIDTH), xlabel="x (m)", ylabel="y (m)")
    figure.savefig("out/pollutant.png", dpi=90)


if __name__ == "__main__":
    main()
