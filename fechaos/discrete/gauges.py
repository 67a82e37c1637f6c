"""The values that every check judges one by one: u at each node, and its flux through each boundary with a condition.

A norm over the domain hides a place with little variance. So a gauge's error counts against its own variance, or
against a floor where that is faint beside the largest of its component.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fechaos.discrete.discretisation import Discretisation
from fechaos.fem.integration.region import Region
from fechaos.linalg.tall import tall_times
from fechaos.stepping.operators import Operators
from fechaos.support.chunks import chunks
from fechaos.support.scales import FAINT_NODE, largest_by_component
from fechaos.support.types import Array

_FAINT_FLUX = 1e-3  # of the variance that a flux has if the largest fluctuation falls to zero across the domain
_MOST_BOUNDARIES = 16  # Each costs a basis on its facets, and a mesh with more has many that are alike.


@dataclass(frozen=True)
class Gauges:
    """The unknowns of the mesh come first, and then the `fluxes`, which are rows of weights on those.

    `floors` are fractions of the largest variance at a node of the same component.
    """

    fluxes: sp.csr_array
    components: Array
    floors: Array
    volumes: Array  # of the nodes

    @classmethod
    def of(cls, discretisation: Discretisation) -> "Gauges":
        space, builder = discretisation.space, discretisation.assembly.builder
        diameter = builder.cells.geometry.diameter(builder.basis.mesh)
        rows, components, floors = [], [], []
        has_fluxes = builder.components is not None and builder.cells.has_gradients
        names = discretisation.assembly.walls if has_fluxes else []
        for name in names[:_MOST_BOUNDARIES]:
            facets = builder.boundary(name, "a flux")
            weights = _flux_weights(facets)[discretisation.order]
            for component in range(space.component_count):
                rows.append(np.where(space.components == component, weights, 0.0))
                components.append(component)
                floors.append(_FAINT_FLUX * (facets.basis.dx.sum() / diameter) ** 2)
        return cls(
            sp.csr_array(np.reshape(rows, (len(rows), space.size))),
            np.append(space.components, components).astype(np.intp),
            np.append(np.full(space.size, FAINT_NODE), floors),
            space.root_volumes[:, 0] ** 2,
        )

    @property
    def nodes(self) -> slice:
        return slice(self.fluxes.shape[1])

    def weights(self, chosen: Array, operators: Operators) -> Array:
        """Of some gauges, as rows over the unknowns of `operators`."""
        rows = sp.vstack([sp.eye_array(self.fluxes.shape[1]), self.fluxes], format="csr")[chosen]
        return rows.toarray() if operators.vectors is None else rows @ operators.vectors

    def values(self, operators: Operators, columns: Array) -> Array:
        """Of real columns in the space of `operators`."""
        fields = columns if operators.vectors is None else tall_times(operators.vectors, columns)
        return np.vstack([fields, self.fluxes @ fields]) if self.fluxes.shape[0] else fields

    def variances(self, operators: Operators, rows: Array) -> Array:
        """Each gauge's sum of squares over rows that begin with the unknowns of `operators`."""
        rows = rows[:, : operators.size]
        if operators.vectors is not None and len(rows) > operators.size:
            rows = np.asarray(np.linalg.qr(rows, mode="r"))
        variances = np.zeros(len(self.components))
        for part in chunks(len(rows), len(variances)):
            values = self.values(operators, rows[part].T)
            variances += np.einsum("ij,ij->i", values, values)
        return variances

    def least_scales(self, variances: Array) -> Array:
        """The floors as variances."""
        return self.floors * largest_by_component(variances[self.nodes], self.components[self.nodes])[self.components]

    def inverse_scales(self, variances: Array, relevance: Array | None = None) -> Array:
        """One over what each gauge's error counts against, or 0 in a component whose `relevance` is 0."""
        scales = np.maximum(variances, self.least_scales(variances))
        counts = 1.0 if relevance is None else relevance[self.components]
        return counts / np.where(scales > np.finfo(float).tiny, scales, np.inf)

    def shares(self, missing: Array, variances: Array) -> tuple[Array, Array]:
        """Of the total variance, and of that at each gauge. Both arguments have a row for each time."""
        total = missing[:, self.nodes] @ self.volumes / (variances[:, self.nodes] @ self.volumes + np.finfo(float).tiny)
        return total, missing * [self.inverse_scales(at_time) for at_time in variances]


def _flux_weights(facets: Region) -> Array:
    """∫ n · ∇φ for each degree of freedom."""
    normals = np.asarray(facets.basis.normals) * facets.basis.dx
    local = np.array([np.einsum("aeq,caeq->e", normals, gradient) for gradient in facets.gradients])
    return np.bincount(facets.basis.element_dofs.ravel(), local.ravel(), facets.basis.N)
