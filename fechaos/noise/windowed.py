"""The covariance of a noise's coefficients Y_j = shapesᵀ ΔX in the windows j, in a form that sweeps can follow.

All that the windows from j on know of the past goes through a state s_j. For any earlier variable u,

    Cov(Y_j, u) = G_j Cov(s_j, u),    Cov(s_(j+1), u) = Φ_j Cov(s_j, u),    with a diagonal Φ.

With V_j = Cov(Y_j) and C_j = Cov(s_(j+1), Y_j) that gives every covariance. For a sum of Markov noises the state has
one entry for each. For any other noise, with D = F Fᵀ, it is the vector ξ of ΔX = F ξ, which never changes.

Given the memory variables z, a window is Y = a z + b η with a = G Cov(s, z), b² = V − a aᵀ and new independent η.
"""

from abc import ABC, abstractmethod
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fechaos.linalg.simd.compile import kernel
from fechaos.noise.structures import SINGULAR_SHARE, Semiseparable
from fechaos.support.types import Array


def symmetric_roots(covariance: Array, scale: Array) -> tuple[Array, Array]:
    """The root of a covariance and its pseudo-inverse, or of each in a stack. `scale` is the window's variance."""
    values, vectors = np.linalg.eigh(covariance)
    live = values > SINGULAR_SHARE * np.abs(scale)[..., None]
    roots = np.sqrt(np.where(live, values, 1.0))[..., None, :]
    vectors = vectors * live[..., None, :]
    return (vectors * roots) @ vectors.mT, (vectors / roots) @ vectors.mT


class Split(NamedTuple):
    """Y = a z + b η in one window, the pseudo-inverse of b, and the covariance of the next state with (z, η)."""

    a: Array
    b: Array
    inverse: Array
    with_variables: Array


class Windowed(ABC):
    """The V, G, the diagonal of Φ, and Cᵀ of every window."""

    def __init__(self, variances: Array, gains: Array, decays: Array, crosses: Array) -> None:
        self.variances = variances
        self.gains = gains
        self.decays = decays
        self.crosses = crosses
        self.size = gains.shape[2]
        self._scales = np.trace(variances, axis1=1, axis2=2)

    @abstractmethod
    def split(self, window: int, with_memory: Array) -> Split:
        """The window's Y in old and new variables, from Cov(s, z)."""


class Recursive(Windowed):
    """The windows of a sum of Markov noises."""

    def __init__(self, form: Semiseparable, nodes: Array, shapes: Array) -> None:
        windows = len(nodes) - 1
        modes = shapes.shape[1]
        parts = form.decays.shape[1]
        variances = np.zeros((windows, modes, modes))
        gains = np.zeros((windows, modes, parts))
        decays = np.ones((windows, parts))
        crosses = np.zeros((windows, modes, parts))
        _gather(*form, nodes, np.ascontiguousarray(shapes), variances, gains, decays, crosses)
        super().__init__(variances, gains, decays, crosses)

    def split(self, window: int, with_memory: Array) -> Split:
        a = self.gains[window] @ with_memory
        b, inverse = symmetric_roots(self.variances[window] - a @ a.T, self._scales[window])
        carried = self.decays[window, :, None] * with_memory
        with_new = (self.crosses[window].T - carried @ a.T) @ inverse
        return Split(a, b, inverse, np.concatenate([carried, with_new], axis=1))


class Latent(Windowed):
    """The windows of a noise with a factor F. Each variable is a unit vector in the space of ξ.

    A smooth noise is all but known from its past, and V − a aᵀ would cancel. Projecting the vectors does not.
    """

    def __init__(self, factor: Array, nodes: Array, shapes: Array) -> None:
        gains = np.array([shapes[first:last].T @ factor[first:last] for first, last in pairwise(nodes)])
        super().__init__(gains @ gains.mT, gains, np.broadcast_to(1.0, (len(gains), factor.shape[1])), gains)

    def split(self, window: int, with_memory: Array) -> Split:
        a = self.gains[window] @ with_memory
        rest = self.gains[window] - a @ with_memory.T
        rest -= (rest @ with_memory) @ with_memory.T  # A second pass removes what rounding left of the first.
        vectors, roots, directions = np.linalg.svd(rest, full_matrices=False)
        live = roots**2 > SINGULAR_SHARE * self._scales[window]
        vectors = vectors[:, live]
        b = (vectors * roots[live]) @ vectors.T
        inverse = (vectors / roots[live]) @ vectors.T
        with_new = (vectors @ directions[live]).T
        return Split(a, b, inverse, np.concatenate([with_memory, with_new], axis=1))


@kernel
def _gather(
    diagonal: Array,
    step_decays: Array,
    step_gains: Array,
    step_crosses: Array,
    nodes: Array,
    shapes: Array,
    variances: Array,
    gains: Array,
    decays: Array,
    crosses: Array,
) -> None:
    """Join the steps of each window into its V, G, Φ and Cᵀ."""
    modes = shapes.shape[1]
    parts = decays.shape[1]
    for window in range(nodes.size - 1):
        for step in range(nodes[window], nodes[window + 1]):
            for mode in range(modes):
                shape = shapes[step, mode]
                with_step = shape * diagonal[step] / 2  # Half, since it is added on both sides of the diagonal.
                for part in range(parts):
                    cross = crosses[window, mode, part]
                    with_step += step_gains[step, part] * cross
                    crosses[window, mode, part] = step_decays[step, part] * cross + shape * step_crosses[step, part]
                    gains[window, mode, part] += shape * step_gains[step, part] * decays[window, part]
                for other in range(modes):
                    variances[window, mode, other] += with_step * shapes[step, other]
                    variances[window, other, mode] += with_step * shapes[step, other]
            for part in range(parts):
                decays[window, part] *= step_decays[step, part]
