"""Linear parabolic stochastic PDEs on scikit-fem meshes, by Wiener chaos.

The names listed here are the public interface. The modules behind them may change.
"""

from fechaos.estimates.bounds.bounds import error_bounds
from fechaos.estimates.estimate import estimate_error
from fechaos.fem.problem import Problem
from fechaos.fem.random_fields.karhunen_loeve import karhunen_loeve
from fechaos.fem.random_fields.matern import Matern
from fechaos.fem.terms import Expansion, Series, Term
from fechaos.mesh.load import load_mesh
from fechaos.noise.processes import Exponential, Fractional, Gaussian, OrnsteinUhlenbeck, Volterra, White
from fechaos.results.loading import load_solution
from fechaos.results.solution import Solution
from fechaos.solvers.march import march
from fechaos.solvers.solve import solve
from fechaos.support.errors import AccuracyWarning, FechaosError, InputError, MemoryLimitError, MeshError

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Expansion",
    "Exponential",
    "FechaosError",
    "Fractional",
    "Gaussian",
    "InputError",
    "Matern",
    "MemoryLimitError",
    "MeshError",
    "OrnsteinUhlenbeck",
    "Problem",
    "Series",
    "Solution",
    "Term",
    "Volterra",
    "White",
    "error_bounds",
    "estimate_error",
    "karhunen_loeve",
    "load_mesh",
    "load_solution",
    "march",
    "solve",
]
