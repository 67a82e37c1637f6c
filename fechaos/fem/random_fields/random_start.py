"""A random initial value as Σ v_k ξ_k, with the Karhunen–Loève vectors v_k = √λ_k φ_k of its covariance c.

The sum is cut where Σ v_k(x)² has reached c(x, x) at every node x.
"""

import numpy as np
import scipy.sparse as sp

from fechaos.fem.forms import Builder
from fechaos.fem.random_fields.karhunen_loeve import signed, warn_if_coarse
from fechaos.fem.random_fields.modes import modes_at_points, most_modes
from fechaos.fem.random_fields.vecchia import EXACT_POINTS, Covariance, pairwise
from fechaos.fem.random_fields.wrapping import covariance_on
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.types import Array

_AIM = 1e-3  # of the variance at each node: well below the errors that a solve is allowed
_MOST_VECTORS = 500  # for each component. Each is a column in every time step.
_FIRST_TRY = 60  # On a large mesh the cost grows with the count, and a smooth field needs no more than these.
_NEGLIGIBLE = 1e-6  # of the largest variance: a node with less is measured against this


def start_vectors(builder: Builder, mass: sp.csr_matrix, covariance: Covariance) -> list[Array]:
    """The v_k over all degrees of freedom, strongest first. Each lies in one component."""
    components = builder.components
    if components is None:
        raise InputError(
            f"A RandomField is sampled at the nodes of Lagrange elements, and {type(builder.basis.elem).__name__} is "
            "not one. Use such an element, or give initial as a fechaos.Expansion."
        )
    covariance = covariance_on(builder.basis, covariance)
    vectors = []
    for component in range(builder.cells.components):
        dofs = np.flatnonzero(components == component)
        for mode in _enough_modes(builder.basis.doflocs[:, dofs], mass[dofs][:, dofs], covariance).T:
            vectors.append(np.zeros(len(components)))
            vectors[-1][dofs] = signed(mode)
    warn_if_coarse(builder.basis, covariance)
    return sorted(vectors, key=lambda vector: -float(vector @ mass @ vector))


def _enough_modes(points: Array, mass: sp.csr_matrix, covariance: Covariance) -> Array:
    size = points.shape[1]
    variance = pairwise(covariance, points, points)
    scale = np.maximum(variance, _NEGLIGIBLE * variance.max())
    most = min(_MOST_VECTORS, size, max(most_modes(size), 1))
    for count in [most] if size <= EXACT_POINTS or most <= _FIRST_TRY else [_FIRST_TRY, most]:
        modes = modes_at_points(points, mass, covariance, count)
        if modes.shape[1] == 0:
            return modes
        missing = variance.copy()
        for kept, mode in enumerate(modes.T, 1):
            missing -= mode**2
            if np.all(np.abs(missing) <= _AIM * scale):
                return modes[:, :kept]
        if modes.shape[1] < count:
            break
    volumes = mass.diagonal()
    left_out = max(volumes @ missing / (volumes @ variance), 0.0)
    warn_accuracy(
        f"The RandomField is cut to {modes.shape[1]} vectors, which leave out "
        f"{100 * left_out:.2g} % of its variance, and miss that of one node by "
        f"{100 * np.max(np.abs(missing) / scale):.2g} %. Those are its finest scales, which diffusion removes first. "
        "A smoother or longer covariance needs fewer."
    )
    return modes
