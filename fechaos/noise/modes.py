"""Time bases: the standard normal variables in which a noise is expanded."""

from functools import partial

from fechaos.noise.adapted import Modes, adapted_modes
from fechaos.noise.cosine import cosine_modes
from fechaos.noise.shapes import unit_polynomials
from fechaos.noise.structures import Increments
from fechaos.support.errors import InputError

__all__ = ["Modes", "cosine_modes", "legendre_modes"]


def legendre_modes(increments: Increments, count: int, *, upto: int | None = None, leading: int = 0) -> Modes:
    """The integrals dX of polynomials of rising degree, made independent.

    The first `leading` polynomials cover all the steps. The others cover the first `upto` and are zero after.
    Directions in which the covariance is singular are skipped, and zero columns at the end make up the count.
    """
    grid = increments.grid
    upto = grid.size - 1 if upto is None else upto
    if not 0 <= upto < grid.size:
        raise InputError(f"upto must be between 0 and the number of steps, {grid.size - 1}; got {upto}.")
    modes = adapted_modes(increments, partial(unit_polynomials, grid), min(leading, count))
    if upto:
        modes = adapted_modes(increments, partial(unit_polynomials, grid[: upto + 1]), count, modes)
    return modes.padded(count)
