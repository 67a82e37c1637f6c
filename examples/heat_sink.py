"""How likely is a chip to overheat when its load and its cooling both fluctuate? Writes out/heat_sink.pvd.

u is the temperature above that of the air, in kelvin. All else is in SI units, divided by the heat capacity.
"""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import skfem

import fechaos as fc

MESH = Path(__file__).resolve().parents[1] / "meshes" / "heat_sink.msh"
CONDUCTIVITY, CAPACITY = 200.0, 2.43e6  # aluminium
POWER, CHIP_AREA, TRANSFER = 30.0, 2.56e-4, 50.0
LIMIT = 55.0


def fluctuation(share, correlation_time):
    """A noise, and the size that gives it this standard deviation."""
    return fc.Exponential(correlation_time), share * np.sqrt(2 * correlation_time)


def main(frames=8):
    flux, cooling = POWER / CHIP_AREA / CAPACITY, TRANSFER / CAPACITY
    (load, load_size), (draught, draught_size) = fluctuation(0.25, 20.0), fluctuation(0.1, 30.0)
    problem = fc.Problem(
        fc.load_mesh(MESH),
        diffusion=CONDUCTIVITY / CAPACITY,
        neumann={"chip": flux},
        robin={"air": (cooling, 0.0)},
        terms=[
            fc.Term(load, additive={"chip": skfem.LinearForm(lambda v, w: load_size * flux * v)}),
            fc.Term(draught, operator={"air": skfem.BilinearForm(lambda u, v, w: -draught_size * cooling * u * v)}),
        ],
    )
    solution = fc.solve(problem, t_end=240.0, steps=120, times=np.linspace(0, 240, frames + 1))
    chip = solution.functional(skfem.LinearForm(lambda v, w: v / CHIP_AREA), boundary="chip")
    print(solution)
    print(f"The chip is {chip.mean():.1f} ± {chip.std():.1f} K above the air,", end=" ")
    print(f"and more than {LIMIT:g} K with probability {chip.exceedance(LIMIT):.3f}.")
    print("Open", solution.export("out/heat_sink.pvd", exceedance=[LIMIT], count=2000), "in ParaView.")
    if find_spec("matplotlib"):
        draw(solution, chip)
    return solution, chip


def draw(solution, chip):
    from matplotlib.figure import Figure

    figure, times = Figure(figsize=(11, 4), layout="constrained"), solution.times
    part = figure.add_subplot(1, 2, 1, projection="3d")
    solution.plot(solution.exceedance(LIMIT), ax=part)
    part.view_init(elev=-25, azim=-70)
    part.set_title(f"probability of u > {LIMIT:g} K, from below")
    history = figure.add_subplot(1, 2, 2, xlabel="t (s)", ylabel="chip above air (K)")
    history.fill_between(times, *np.array([chip.quantile([0.05, 0.95], t) for t in times]).T, alpha=0.3, label="90 %")
    history.plot(times, [chip.mean(t) for t in times], label="mean")
    history.axhline(LIMIT, color="firebrick", label="limit")
    history.legend()
    figure.savefig("out/heat_sink.png", dpi=90)


if __name__ == "__main__":
    main()
