"""An aquifer filters the rain: the spectra of its head and of its baseflow, once the start is forgotten.

    S h_t = T h_xx + recharge,   no flow at the divide x = 0,   h = 0 at the river x = L

The recharge fluctuates from day to day. All units are SI, and the rates of the mesh span ten decades.
"""

from pathlib import Path

import numpy as np
import skfem
from matplotlib.figure import Figure

import fechaos as fc

DAY = 86400.0
YEAR = 365.25 * DAY
LENGTH, TRANSMISSIVITY, STORAGE = 1000.0, 6e-4, 0.1
RECHARGE, RECHARGE_STD = 5e-9, 1e-8


def exact_spectra(frequencies):
    """Of the recharge, of the head at the divide, and of the baseflow for each area, from their transfer functions."""
    omega = 2 * np.pi * frequencies
    recharge = 4 * RECHARGE_STD**2 * DAY / (1 + (omega * DAY) ** 2)
    depth = LENGTH * np.sqrt(1j * omega * STORAGE / TRANSMISSIVITY)
    head = (1 - 1 / np.cosh(depth)) / (omega * STORAGE)
    return recharge, np.abs(head) ** 2 * recharge, np.abs(np.tanh(depth) / depth) ** 2 * recharge


def main(cells=200):
    # The cells shrink towards the river, where the fast changes are.
    mesh = skfem.MeshLine(LENGTH * (1 - np.linspace(1, 0, cells + 1) ** 2))
    mesh = mesh.with_boundaries({"river": lambda x: x[0] == LENGTH})
    problem = fc.Problem(
        skfem.Basis(mesh, skfem.ElementLineP2()),
        capacity=STORAGE,
        diffusion=TRANSMISSIVITY,
        source=RECHARGE,
        dirichlet={"river": 0.0},
        terms=[fc.Term(fc.Fluctuation(std=RECHARGE_STD, correlation_time=DAY), additive=1.0)],
    )
    state = fc.stationary(problem)
    print(state)

    head = state.at(0.0)
    outflow = skfem.Functional(lambda w: -TRANSMISSIVITY / LENGTH * w.u.grad[0])
    baseflow = state.functional(outflow, boundary="river")
    print(f"Head at the divide: {head.mean():.2f} ± {head.std():.3f} m")

    frequencies = np.geomspace(1e-3, 1e3, 120) / YEAR
    recharge, *exact = exact_spectra(frequencies)
    spectra = [head.spectrum(frequencies), baseflow.spectrum(frequencies)]
    gap = np.abs(np.array(spectra) / exact - 1).max()
    print(f"Largest relative difference from the transfer functions: {gap:.1e}")

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.set(xscale="log", yscale="log", xlabel="cycles a year", ylabel="spectrum over its value at 0")
    right.set(xlabel="lag in years", ylabel="autocorrelation")
    lags = np.linspace(0, 3, 150) ** 2 * YEAR
    names = ["head at the divide", "baseflow"]
    for name, quantity, spectrum, known in zip(names, (head, baseflow), spectra, exact, strict=True):
        flat = quantity.spectrum(0.0)
        left.plot(frequencies * YEAR, spectrum / flat, label=name)
        dots = left.plot(frequencies[::8] * YEAR, known[::8] / flat, "k.", markersize=4)
        right.plot(lags / YEAR, quantity.autocovariance(lags) / quantity.variance(), label=name)
    dots[0].set_label("transfer functions")
    left.plot(frequencies * YEAR, recharge / recharge[0], color="grey", label="recharge")
    left.legend(frameon=False)
    right.legend(frameon=False)
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/aquifer.png", dpi=90)
    return gap, baseflow.mean()


if __name__ == "__main__":
    main()
