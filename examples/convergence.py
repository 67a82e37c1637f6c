"""The mean-square error in the degree N, the modes n and the noises r, beside its rates and a priori bounds.

The chaos is orthogonal, so the mean-square error of a cut is the variance that it leaves out.
"""

import warnings
from pathlib import Path

import numpy as np
import skfem
from matplotlib.figure import Figure

import fechaos as fc

BASIS = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 9)), skfem.ElementLineP2())
NOISES = {"white": fc.White(), "OU": fc.OrnsteinUhlenbeck(2.0), "H = 0.75": fc.Fractional(0.75)}
# The error falls as n^−rate. Stopping inside the interval is a jump in time, which allows the rate 2H, and 1 for white
# and OU noise. Cosines also meet the fractional kernel's singularity at time 0, which leaves the paper's 2 − 2H.
RATES = {"cosine": {"white": 1, "OU": 1, "H = 0.75": 0.5}, "legendre": {"white": 1, "OU": 1, "H = 0.75": 1.5}}


def rod(terms):
    return fc.Problem(BASIS, diffusion=0.1, initial=lambda x: 1 + 0.5 * np.cos(np.pi * x[0]), terms=terms)


def one_noise(noise):
    return rod([fc.Term(noise, multiplier=lambda x: 0.3 + 0.6 * np.cos(np.pi * x[0]))])


def left_out(problem, name, values, limit, **fixed):
    """The variance that each value of one argument lacks, against `limit`."""
    with warnings.catch_warnings(action="ignore", category=fc.AccuracyWarning):
        runs = [fc.solve(problem, 1.0, times=[1.0], **fixed, **{name: value}) for value in (*values, limit)]
    return np.array([runs[-1].total_variance() - run.total_variance() for run in runs[:-1]])


def in_degree(ax):
    problem, degrees = one_noise(fc.White()), np.arange(1, 7)
    errors = left_out(problem, "degree", degrees, 10, modes=3)
    bounds = [fc.error_bounds(problem, 1.0, degree=degree).degree for degree in degrees]
    ax.semilogy(degrees, errors, "o-", label="measured")
    ax.semilogy(degrees, bounds, "k--", label="bound")
    ax.set(xlabel="degree N", ylabel="mean-square error")
    return errors / bounds


def in_modes(ax, time_basis, modes):
    """The error at degree 1, halfway through the interval, and its rate over the last doubling of the modes.

    The dotted lines have the asymptotic rates. The reference is a run that ends at that time, where the coefficient
    is a smooth function of the noise's time and a few Legendre modes give it in full.
    """
    steps = 8 * modes[-1]
    rates = {}
    for name, noise in NOISES.items():
        problem = one_noise(noise)
        options = {"degree": 1, "steps": steps, "times": [0.5], "time_basis": time_basis}
        with warnings.catch_warnings(action="ignore", category=fc.AccuracyWarning):
            reference = fc.solve(problem, 0.5, degree=1, modes=16, steps=steps // 2).total_variance()
            kept = [fc.solve(problem, 1.0, modes=count, **options).total_variance(0.5) for count in modes]
        errors = reference - np.array(kept)
        [curve] = ax.loglog(modes, errors, "o-", label=name)
        ax.loglog(modes, errors[-1] * (modes / modes[-1]) ** -RATES[time_basis][name], ":", color=curve.get_color())
        rates[name] = np.log2(errors[-2] / errors[-1])
    ax.set_xticks(modes, modes)
    ax.set(xlabel="modes n", title=f"{time_basis}, t = T/2")
    return rates


def in_noises(ax):
    def term(k):
        return fc.Term(fc.White(), multiplier=lambda x: 0.5 / (k + 1) ** 1.5 * np.cos(k * np.pi * x[0] / 8))

    problem, counts = rod([term(k) for k in range(48)]), [1, 2, 4, 8]
    errors = left_out(problem, "noises", counts, 48, degree=2, modes=1)
    bounds = [fc.error_bounds(problem, 1.0, degree=2, noises=count).noises for count in counts]
    ax.loglog(counts, errors, "o-", label="measured")
    ax.loglog(counts, bounds, "k--", label="bound, ∝ ε(r)")
    ax.set_xticks(counts, counts)
    ax.set(xlabel="noises r")
    return errors / bounds


def main(modes=(2, 4, 8, 16, 32, 64, 128)):
    figure = Figure(figsize=(13, 3.4), layout="constrained")
    axes = figure.subplots(1, 4)
    axes[2].sharey(axes[1])
    found = {
        "error over bound in N": in_degree(axes[0]),
        "rates in n, cosine": in_modes(axes[1], "cosine", np.array(modes)),
        "rates in n, legendre": in_modes(axes[2], "legendre", np.array(modes)),
        "error over bound in r": in_noises(axes[3]),
    }
    for ax, (name, values) in zip(axes, found.items(), strict=True):
        ax.legend()
        ax.tick_params("x", which="minor", bottom=False, labelbottom=False)
        print(
            name, {key: round(float(rate), 2) for key, rate in values.items()} if isinstance(values, dict) else values
        )
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/convergence.png", dpi=90)
    return found


if __name__ == "__main__":
    main()
