"""How likely is a chip to overheat when its power, the draught and the air all fluctuate? Writes out/heat_sink.pvd.

All is in SI units, with u in °C.
"""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import skfem

import fechaos as fc

MESH = Path(__file__).resolve().parents[1] / "meshes" / "heat_sink.msh"
CONDUCTIVITY, DENSITY, SPECIFIC_HEAT = 200.0, 2700.0, 900.0  # aluminium: W/(m K), kg/m³, J/(kg K)
POWER, CHIP_AREA = 30.0, 0.016**2  # W, m²
TRANSFER = 50.0  # W/(m² K), behind a fan
AIR, LIMIT = 25.0, 80.0  # °C


def main(frames=8):
    power = fc.Term(fc.Fluctuation(std=6.0, correlation_time=20.0), neumann={"chip": 1 / CHIP_AREA})
    # The transfer coefficient multiplies AIR − u, and really fluctuates: that is the ordinary product.
    draught = fc.Term(
        fc.Fluctuation(std=7.5, correlation_time=30.0),
        neumann={"air": AIR},
        operator={"air": skfem.BilinearForm(lambda u, v, w: -u * v)},
        product="ordinary",
    )
    air = fc.Term(fc.Fluctuation(std=2.0, correlation_time=120.0), ambient={"air": 1.0})
    problem = fc.Problem(
        fc.load_mesh(MESH),
        capacity=DENSITY * SPECIFIC_HEAT,
        diffusion=CONDUCTIVITY,
        neumann={"chip": POWER / CHIP_AREA},
        robin={"air": (TRANSFER, AIR)},
        initial=AIR,
        terms=[power, draught, air],
    )
    solution = fc.solve(problem, t_end=240.0, times=np.linspace(0, 240, frames + 1))
    chip = solution.functional(skfem.LinearForm(lambda v, w: v / CHIP_AREA), boundary="chip")
    print(solution)
    print(f"The chip is at {chip.mean():.1f} ± {chip.std():.1f} °C,", end=" ")
    print(f"and above {LIMIT:g} °C with probability {chip.exceedance(LIMIT):.2f}.")
    print("Of its variance, the power makes {:.0%}, the draught {:.0%} and the air {:.0%}.".format(*chip.sobol()))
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
    part.set_axis_off()
    part.set_title(f"probability of u > {LIMIT:g} °C, from below")
    history = figure.add_subplot(1, 2, 2, xlabel="t (s)", ylabel="chip (°C)")
    history.fill_between(times, *np.array([chip.quantile([0.05, 0.95], t) for t in times]).T, alpha=0.3, label="90 %")
    history.plot(times, [chip.mean(t) for t in times], label="mean")
    history.axhline(LIMIT, color="firebrick", label="limit")
    history.legend()
    figure.savefig("out/heat_sink.png", dpi=90)


if __name__ == "__main__":
    main()
