"""Warnings about functions that are probably not called as their author meant."""

from typing import Any

import numpy as np

from fechaos.fem.data.functions import TIME_NAMES, Function
from fechaos.fem.integration.places import Places
from fechaos.mesh.periodic_mesh import opened
from fechaos.support.errors import warn_accuracy
from fechaos.support.types import Array

_COORDINATE_NAMES = {"x", "y", "z", "r", "x1", "x2", "x_1", "x_2", "xx", "yy", "ys", "lat", "lon"}
_SOLUTION_NAMES = {"u", "v", "w", "c", "uh", "u_h", "phi", "temp", "temperature", "concentration", "solution", "state"}
_ALSO_POSITIONS = {"v", "w", "c", "phi"}  # A lone parameter with such a name may well be a point or an angle.
_LINEAR = (
    "A field cannot depend on the solution: the equation is linear, and nonlinear terms are not supported. "
    "Give a + c u as source=a and reaction=c, or in a term as additive=a and multiplier=c."
)
_SHORTFALL = 0.05  # of the mesh's length: a profile measured at the centres of cells stops short of the ends


def warn_if_misread(function: Function, places: Places) -> None:
    """`places` are those at which the function is called."""
    if len(function.parameters) == 2:
        _warn_about_names(function.name, *function.parameters)
        return
    if (name := function.parameters[0]).lower() in _SOLUTION_NAMES - _ALSO_POSITIONS:
        warn_accuracy(
            f"{function.name} is a function f({name}), and is called with the position as {name}. {_LINEAR} "
            f"If {name} is the position, name it x."
        )
    knots = _interpolation_knots(function.given)
    if knots is not None and not function.varying and not _is_profile(knots, places):
        warn_accuracy(
            f"{function.name} is a SciPy interpolator over [{knots.min():g}, {knots.max():g}], and is called with the "
            "position x. If it is a function of time, give fechaos.TimeSeries(times, values) or lambda t: f(t). "
            "If it is one of position, lambda x: f(x[0]) says so."
        )


def _warn_about_names(name: str, first: str, second: str) -> None:
    if second.lower() in TIME_NAMES:
        return
    if first.lower() in TIME_NAMES:
        remedy = "Write f(x, t), with the position first."
    elif second.lower() in _COORDINATE_NAMES:
        remedy = "For a function of position write f(x), and use x[0], x[1], … for the coordinates."
    elif second.lower() in _SOLUTION_NAMES:
        remedy = _LINEAR
    else:
        return
    warn_accuracy(
        f"{name} is a function f({first}, {second}), and is called with the position as {first} and the time as "
        f"{second}. {remedy} If {second} is the time, name it t."
    )


def _interpolation_knots(function: Any) -> Array | None:
    """The abscissae of one of SciPy's interpolators in one variable, or None for anything else."""
    if not any(kind.__module__.startswith("scipy.interpolate") for kind in type(function).__mro__):
        return None
    if hasattr(function, "get_knots"):
        return np.asarray(function.get_knots())
    for attribute in ("x", "t", "xi"):
        knots = getattr(function, attribute, None)
        if isinstance(knots, np.ndarray) and knots.ndim == 1:
            return knots
    return None


def _is_profile(knots: Array, places: Places) -> bool:
    """Whether the mesh is a line, and the knots cover the places without reaching a whole mesh beyond it."""
    nodes = opened(places.basis.mesh).doflocs
    if len(nodes) > 1:
        return False
    length = np.ptp(nodes)
    covers = knots.min() <= places.x.min() + _SHORTFALL * length and knots.max() >= places.x.max() - _SHORTFALL * length
    return bool(covers and knots.min() >= nodes.min() - length and knots.max() <= nodes.max() + length)
