"""How much heat does an insulated wall lose in a winter of uncertain weather? In SI units, with u in °C.

The outdoor temperature is an hourly forecast plus a fluctuation. The wall forgets its start within days, so its
transfer function gives the exact mean and standard deviation at the end.
"""

from pathlib import Path

import numpy as np
import skfem
from matplotlib.figure import Figure
from scipy.integrate import trapezoid

import fechaos as fc

DAY, WINTER = 86400.0, 90 * 86400.0
THICKNESS = {"foam": 0.12, "concrete": 0.2}  # m, from the outside in
CONDUCTIVITY = {"foam": 0.04, "concrete": 1.7}  # W/(m K)
CAPACITY = {"foam": 3e4, "concrete": 2.1e6}  # J/(m³ K)
JOINT, DEPTH = THICKNESS["foam"], sum(THICKNESS.values())
OUTER_TRANSFER, INNER_TRANSFER = 25.0, 7.7  # W/(m² K)
ROOM, AUTUMN = 20.0, 8.0  # °C
WAVES = {DAY: -3.0, 2 * WINTER: 10.0j}  # The forecast's complex amplitudes by period: cold nights, and the season.
WEATHER_STD, WEATHER_TIME = 5.0, DAY


def main(cells=32, frames=18):
    mesh = skfem.MeshLine(np.linspace(0, DEPTH, cells + 1))
    mesh = mesh.with_subdomains({"foam": lambda x: x[0] < JOINT, "concrete": lambda x: x[0] > JOINT})
    mesh = mesh.with_boundaries({"outside": lambda x: x[0] == 0, "inside": lambda x: x[0] == DEPTH})
    seconds = np.arange(0, WINTER + 1, 3600)
    forecast = AUTUMN + sum(wave * np.exp(2j * np.pi * seconds / period) for period, wave in WAVES.items()).real
    wall = fc.Problem(
        mesh,
        capacity=CAPACITY,
        diffusion=CONDUCTIVITY,
        robin={"outside": (OUTER_TRANSFER, fc.TimeSeries(seconds, forecast)), "inside": (INNER_TRANSFER, ROOM)},
        initial=ROOM,
        terms=[fc.Term(fc.Fluctuation(WEATHER_STD, WEATHER_TIME), ambient={"outside": 1.0})],
    )
    solution = fc.solve(wall, t_end=WINTER, times=np.linspace(0, WINTER, frames + 1))
    loss = solution.functional(skfem.Functional(lambda w: INNER_TRANSFER * (ROOM - w.u)), boundary="inside")

    mean, std = exact_moments(mesh.p[0], WINTER)
    print(solution)
    print(f"On the last night the room loses {loss.mean():.3f} ± {loss.std():.3f} W/m².", end=" ")
    print(f"The transfer function gives {INNER_TRANSFER * (ROOM - mean[-1]):.3f} ± {INNER_TRANSFER * std[-1]:.3f}.")
    print(f"Largest difference in the wall: {np.abs(solution.mean() - mean).max():.3f} K in the mean,", end=" ")
    print(f"{100 * np.abs(solution.std() / std - 1).max():.2f} % in the standard deviation.")
    draw(solution, loss, mean, std)
    return solution, loss, exact_moments


def transfer_function(x, omega):
    """The temperature at the depths x under an outdoor temperature exp(i omega t), with the room at 0."""

    def carried_out_to(depth):
        """The temperature and the inward flux there, if the inner surface has the temperature 1."""
        temperature, flux = 1.0, INNER_TRANSFER
        for layer, inner_face in ("concrete", DEPTH), ("foam", JOINT):
            length = np.clip(inner_face - depth, 0, THICKNESS[layer])
            wavenumber = np.sqrt(1j * omega * CAPACITY[layer] / CONDUCTIVITY[layer])
            admittance = CONDUCTIVITY[layer] * wavenumber
            cosh, sinh = np.cosh(wavenumber * length), np.sinh(wavenumber * length)
            outer_flux = admittance * sinh * temperature + cosh * flux
            temperature, flux = cosh * temperature + sinh * flux / admittance, outer_flux
        return temperature, flux

    surface, inflow = carried_out_to(0.0)
    return carried_out_to(x)[0] / (surface + inflow / OUTER_TRANSFER)


def exact_moments(x, t):
    """The mean and the standard deviation at the depths x, once the start is forgotten."""
    omega = np.geomspace(1e-12, 1e-1, 1000)
    gains = transfer_function(x[:, None], omega)
    mean = ROOM + (AUTUMN - ROOM) * gains[:, 0].real
    for period, wave in WAVES.items():
        mean += (wave * transfer_function(x, 2 * np.pi / period) * np.exp(2j * np.pi * t / period)).real
    spectrum = 2 / np.pi * WEATHER_STD**2 * WEATHER_TIME / (1 + (omega * WEATHER_TIME) ** 2)
    return mean, np.sqrt(trapezoid(np.abs(gains) ** 2 * spectrum * omega, np.log(omega)))


def draw(solution, loss, exact_mean, exact_std):
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    profile, spread, history = figure.subplots(1, 3)
    centimetres, times = 100 * solution.basis.doflocs[0], solution.times[1:]
    profile.fill_between(centimetres, *solution.quantile([0.05, 0.95]), alpha=0.3, label="90 %")
    profile.set(ylabel="°C", title="temperature on the last night")
    spread.set(ylabel="K", yscale="log", title="its standard deviation")
    spread.set_yticks([0.2, 0.5, 1, 2, 5], ["0.2", "0.5", "1", "2", "5"])
    for ax, computed, exact in (profile, solution.mean(), exact_mean), (spread, solution.std(), exact_std):
        ax.plot(centimetres, exact, "k", linewidth=1, label="transfer function")
        ax.plot(centimetres, computed, "o", markersize=3.5, label="fechaos")
        ax.axvspan(0, 100 * JOINT, color="gold", alpha=0.15, linewidth=0, zorder=0)
        ax.axvspan(100 * JOINT, 100 * DEPTH, color="grey", alpha=0.15, linewidth=0, zorder=0)
        ax.set_xticks([0, 100 * JOINT, 100 * DEPTH])
        ax.set_xticks([50 * JOINT, 50 * (JOINT + DEPTH)], list(THICKNESS), minor=True)
        ax.tick_params(which="minor", length=0, pad=7, labelleft=False)
        ax.set(xlabel="depth from the outside (cm)")
        ax.legend(loc="center right", framealpha=1)
    bands = np.array([loss.quantile([0.05, 0.95], t) for t in times])
    history.fill_between(times / DAY, *bands.T, alpha=0.3, label="90 %")
    history.plot(times / DAY, [loss.mean(t) for t in times], "o-", markersize=3.5, label="mean")
    history.set(xlabel="day", ylabel="W/m²", ylim=(0, None), title="heat that the room loses at midnight")
    history.legend(loc="lower center")
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/layered_wall.png", dpi=90)


if __name__ == "__main__":
    main()
