"""The stochastic heat equation du = 0.1 Δu dt + dW, with noise that is white in space and in time."""

from pathlib import Path

import numpy as np
import skfem
from matplotlib.figure import Figure

import fechaos as fc

DIFFUSION = 0.1


def heat(mesh):
    noise = fc.Term(fc.White(), additive=1.0, space="white")
    return fc.Problem(mesh, diffusion=DIFFUSION, dirichlet=0.0, terms=[noise])


def sine_series(x, t, terms=20_000):
    """The exact variance on the rod."""
    waves = np.pi * np.arange(1, terms + 1)
    rates = DIFFUSION * waves**2
    return np.sin(np.outer(x, waves)) ** 2 @ (-np.expm1(-2 * rates * t) / rates)


def main(cells=200, side=40, frames=100):
    x = np.linspace(0, 1, cells + 1)
    rod = fc.solve(heat(skfem.MeshLine(x)), t_end=1.0, times=np.linspace(0, 1, frames + 1))
    plate = fc.solve(heat(skfem.MeshTri.init_tensor(*[np.linspace(0, 1, side + 1)] * 2)), t_end=1.0)
    print(rod, plate, sep="\n")

    figure = Figure(figsize=(13, 3.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    path = np.array([rod.sample(1, t)[0] for t in rod.times])
    figure.colorbar(left.pcolormesh(rod.times, x, path.T, cmap="RdBu_r", vmin=-3, vmax=3))
    left.set(title="one path on a rod", xlabel="t", ylabel="x")
    for t in rod.times[[frames // 20, frames // 4, frames]]:
        middle.plot(x, rod.variance(t), label=f"t = {t:g}")
        middle.plot(x[:: cells // 20], sine_series(x[:: cells // 20], t), "k.")
    middle.set(title="variance, and the sine series (dots)", xlabel="x")
    middle.legend()
    plate.plot(plate.sample(1)[0], ax=right)
    right.set_title("one sample on a plate at t = 1")
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/stochastic_heat.png", dpi=90)
    return rod, plate


if __name__ == "__main__":
    main()
