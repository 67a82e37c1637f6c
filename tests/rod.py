"""The rod: a problem where the multiplier does not commute with the diffusion, and its reference values."""

import numpy as np
import skfem

import fechaos as fc

NOISES = {
    "white": fc.White(),
    "ou": fc.OrnsteinUhlenbeck(2.0),
    "smooth": fc.Fractional(0.75),
    "rough": fc.Fractional(0.3),
}

# (integrated variance, variance at x = 0), good to 1e-4. rod_table.py computes these values without fechaos.
TABLE = {
    "white": {0.25: (0.108287, 0.371687), 0.5: (0.194946, 0.631460), 1: (0.336264, 0.989566), 8: (2.967292, 5.200383)},
    "ou": {0.25: (0.066796, 0.228081), 0.5: (0.079231, 0.254154), 1: (0.074435, 0.218021), 8: (0.061576, 0.160471)},
    "smooth": {0.25: (0.052087, 0.177361), 0.5: (0.131466, 0.423064), 1: (0.330942, 0.978493), 2: (0.99266, 2.60103)},
    "rough": {0.25: (0.19985, 0.69513), 0.5: (0.27152, 0.88886), 1: (0.34416, 1.01562)},
}
MEAN_AT_ORIGIN = 1.186354  # at t = 1
RESTARTED = 1.123081  # the integrated variance at t = 8, if the "ou" noise starts again in each of 32 windows


def line(cells=12, element=skfem.ElementLineP2):
    ends = {"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1}
    return skfem.Basis(skfem.MeshLine(np.linspace(0, 1, cells + 1)).with_boundaries(ends), element())


def multiplier(x):
    return 0.3 + 0.6 * np.cos(np.pi * x[0])


def initial(x):
    return 1 + 0.5 * np.cos(np.pi * x[0])


def rod(noise, domain=None):
    terms = [fc.Term(NOISES.get(noise, noise), multiplier=multiplier)]
    return fc.Problem(line() if domain is None else domain, diffusion=0.1, initial=initial, terms=terms)


def table_entry(solution, t=None):
    origin = np.argmin(np.sum(solution.basis.doflocs**2, axis=0))
    return solution.total_variance(t), solution.variance(t)[origin]
