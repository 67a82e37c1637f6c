"""A plate heated through its hole, with a reaction rate that drifts at random. Writes out/plate.pvd."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

import fechaos as fc

MESH = Path(__file__).resolve().parents[1] / "meshes" / "plate_with_hole.msh"
LIMIT = 1.0  # the temperature of the hole


def main(frames=10):
    problem = fc.Problem(
        fc.load_mesh(MESH),
        diffusion=0.05,
        dirichlet={"hole": 1.0},
        terms=[fc.Term(fc.Fractional(hurst=0.75), multiplier=lambda x: 1.2 * np.cos(np.pi * x[0]))],
    )
    solution = fc.solve(problem, t_end=1.0, times=np.linspace(0, 1, frames + 1))
    print(solution)
    print("Open", solution.export("out/plate.pvd", exceedance=[LIMIT], count=2000), "in ParaView.")
    if find_spec("matplotlib"):
        draw(solution)
    return problem, solution


def draw(solution):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.4), layout="constrained")
    panels = {"mean": "mean", "standard deviation": "std", f"probability of u > {LIMIT:g}": solution.exceedance(LIMIT)}
    for ax, (title, field) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        solution.plot(field, ax=ax)
        ax.set_title(title)
    figure.savefig("out/plate_with_hole.png", dpi=90)


if __name__ == "__main__":
    main()
