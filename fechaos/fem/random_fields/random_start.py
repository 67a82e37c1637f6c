"""A random initial value: the leading Karhunen–Loève vectors √λ_k φ_k of its covariance, and a root of the whole.

Those vectors hold the variance at time 0. What else matters depends on the run: see `probes/start_cut.py`.
A start that is white in space is projected on the elements, and so has the covariance M⁻¹ for the mass matrix M.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from fechaos.fem.data.types import Covariance
from fechaos.fem.forms.builder import Builder
from fechaos.fem.random_fields.karhunen_loeve import signed, warn_if_coarse
from fechaos.fem.random_fields.modes import enough_modes
from fechaos.fem.random_fields.vecchia import CovarianceFactor, coarse_to_fine
from fechaos.fem.random_fields.wrapping import covariance_on
from fechaos.support.types import Array

_AIM = 1e-3  # of the variance at each node: well below the errors that a solve is allowed
_MOST_VECTORS = 500  # for each component. Each is a column in every time step.
_HOPELESS = 0.5  # of the variance. If the first try leaves out more, the most vectors would leave out a tenth.
_FAINT_START = 1e-6  # of the largest variance: a node with less is measured against this


class _InverseMassRoot:
    """M⁻¹ L, for the Cholesky factor L of M."""

    def __init__(self, mass: sp.csr_matrix) -> None:
        self._lu = splu(mass.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        self._cholesky = sp.csr_matrix(self._lu.L @ sp.diags(np.sqrt(self._lu.U.diagonal())))[self._lu.perm_r]
        self.width = mass.shape[0]

    def apply(self, columns: Array) -> Array:
        return self._lu.solve(self._cholesky @ columns)

    def apply_transposed(self, values: Array) -> Array:
        return self._cholesky.T @ self._lu.solve(values)


@dataclass(frozen=True)
class Root:
    """R with R Rᵀ the covariance over all `size` degrees of freedom, from independent `parts` at some of those."""

    size: int
    parts: list[tuple[Array, CovarianceFactor | _InverseMassRoot]]

    @property
    def width(self) -> int:
        return sum(factor.width for _, factor in self.parts)

    def apply(self, columns: Array) -> Array:
        values = np.zeros((self.size, columns.shape[1]))
        blocks = np.split(columns, np.cumsum([factor.width for _, factor in self.parts])[:-1])
        for (dofs, factor), block in zip(self.parts, blocks, strict=True):
            values[dofs] = factor.apply(block)
        return values

    def apply_transposed(self, values: Array) -> Array:
        return np.vstack([factor.apply_transposed(np.ascontiguousarray(values[dofs])) for dofs, factor in self.parts])


class RandomStart:
    """`leading` are vectors over all degrees of freedom, strongest first. Each lies in one component.

    The `inner` degrees of freedom are those without a Dirichlet value.
    """

    def __init__(self, builder: Builder, mass: sp.csr_matrix, covariance: Covariance | str, inner: Array) -> None:
        components = builder.require_nodes("A RandomField", "give initial as a fechaos.Expansion")
        self._mass, self._inner, self._points = mass, inner, builder.basis.doflocs
        self._by_component = [np.flatnonzero(components == number) for number in range(builder.cells.components)]
        self._covariance = None if isinstance(covariance, str) else covariance_on(builder.basis, covariance)
        self.leading: list[Array] = []
        if self._covariance is None:
            return
        for dofs in self._by_component:
            points, block = self._points[:, dofs], mass[dofs][:, dofs]
            modes, _ = enough_modes(points, block, self._covariance, _MOST_VECTORS, _allowed, _HOPELESS)
            for mode in modes.T:
                self.leading.append(np.zeros(mass.shape[0]))
                self.leading[-1][dofs] = signed(mode)
        self.leading.sort(key=lambda vector: -float(vector @ mass @ vector))
        warn_if_coarse(builder.basis, self._covariance)

    def root(self) -> Root:
        size = self._mass.shape[0]
        if self._covariance is None:
            return Root(size, [(self._inner, _InverseMassRoot(self._mass[self._inner][:, self._inner]))])
        ordered = [dofs[coarse_to_fine(self._points[:, dofs])] for dofs in self._by_component]
        return Root(size, [(dofs, CovarianceFactor(self._covariance, self._points[:, dofs])) for dofs in ordered])


def _allowed(variance: Array, _modes: Array) -> Array:
    return _AIM * np.maximum(variance, _FAINT_START * variance.max())
