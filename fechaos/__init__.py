"""Linear parabolic stochastic PDEs on scikit-fem meshes, by Wiener chaos.

The names listed here are the public interface. The modules behind them may change.
"""

from fechaos.estimates.bounds.bounds import ErrorBounds, error_bounds
from fechaos.estimates.estimate import ErrorEstimate, estimate_error
from fechaos.fem.data.matern import Matern
from fechaos.fem.data.random_field import RandomField
from fechaos.fem.data.terms import Expansion, Series, Term
from fechaos.fem.data.time_series import TimeSeries
from fechaos.fem.data.types import FieldLike
from fechaos.fem.integration.triple import Triple
from fechaos.fem.problem import Problem
from fechaos.fem.random_fields.karhunen_loeve import karhunen_loeve
from fechaos.mesh.joining import periodic
from fechaos.mesh.load import load_mesh
from fechaos.noise.processes import (
    Exponential,
    Fluctuation,
    Fractional,
    Frozen,
    Gaussian,
    Noise,
    OrnsteinUhlenbeck,
    Volterra,
    White,
)
from fechaos.results.base import BaseSolution
from fechaos.results.loading import load_solution
from fechaos.results.solutions import MarchedSolution, MomentSolution, Solution
from fechaos.results.stationary import StationaryQuantity, StationarySolution
from fechaos.results.statistics.statistics import Quantity
from fechaos.solvers.march import march
from fechaos.solvers.solve import solve
from fechaos.solvers.stationary import stationary
from fechaos.support.errors import AccuracyWarning, FechaosError, InputError, MemoryLimitError, MeshError

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "BaseSolution",
    "ErrorBounds",
    "ErrorEstimate",
    "Expansion",
    "Exponential",
    "FechaosError",
    "FieldLike",
    "Fluctuation",
    "Fractional",
    "Frozen",
    "Gaussian",
    "InputError",
    "MarchedSolution",
    "Matern",
    "MemoryLimitError",
    "MeshError",
    "MomentSolution",
    "Noise",
    "OrnsteinUhlenbeck",
    "Problem",
    "Quantity",
    "RandomField",
    "Series",
    "Solution",
    "StationaryQuantity",
    "StationarySolution",
    "Term",
    "TimeSeries",
    "Triple",
    "Volterra",
    "White",
    "error_bounds",
    "estimate_error",
    "karhunen_loeve",
    "load_mesh",
    "load_solution",
    "march",
    "periodic",
    "solve",
    "stationary",
]
