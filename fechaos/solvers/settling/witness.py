"""Whether a subspace holds the response to every load, by solves on the full mesh.

Two subspaces from one builder agree on all that it overlooks. So the loads are taken again as they are stated, with no
weight but their noise's spectrum S. With y = (σ C + K)⁻¹ g for a ladder of shifts σ, Σ σ S(σ) y² follows the variance
at each node to a small factor. The same sum in the subspace must agree with it node by node.
"""

from collections.abc import Sequence

import numpy as np

from fechaos.linalg.lu.block import BlockLU
from fechaos.noise.spectra import Colour
from fechaos.solvers.settling.equation import Equation
from fechaos.support.types import Array

_SUMS = 16  # random sums stand for more loads than this


def witnessed_variances(
    equation: Equation, ladder: Sequence[tuple[float, BlockLU]], basis: Array
) -> tuple[Array, Array]:
    """That sum on the full mesh, and its error in the span of `basis`. The `ladder` has factors by shift, from 0."""
    generator = np.random.default_rng(1)
    capacity, stiffness = (basis.T @ (matrix @ basis) for matrix in (equation.capacity, equation.stiffness))
    variance, error = np.zeros((2, equation.dofs))
    for colour, loads in equation.loads_by_colour().items():
        if loads.shape[1] > _SUMS:
            loads = loads @ generator.standard_normal((loads.shape[1], _SUMS)) / _SUMS**0.5
        for shift, factors in ladder[:1] if colour.is_frozen else ladder:
            true = equation.spread @ factors.solve(loads)
            held = equation.spread @ (basis @ np.linalg.solve(shift * capacity + stiffness, basis.T @ loads))
            weight = _weight(colour, max(shift, equation.slowest))
            variance += weight * np.sum(true**2, axis=1)
            error += weight * np.abs(np.sum(true**2 - held**2, axis=1))
    return variance, error


def _weight(colour: Colour, omega: float) -> float:
    """About the variance of the noise in the band of one rung."""
    return colour.variance if colour.is_frozen else omega * float(colour.density(np.array(omega)))
