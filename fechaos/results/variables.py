"""The Gaussian variables of an expansion: drawn at random, or read off a recorded noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fechaos.support.chunks import chunks
from fechaos.support.types import Array


@dataclass(frozen=True, eq=False)
class Variables:
    """How the variables of each saved time depend on the increments of the noises.

    Variable v at saved time j is `weights[j][v] @ dX` for the increments dX of its term, and its covariance with them
    is `integrals[j][v]`. Saved times that share one expansion hold the same array objects.
    """

    step_times: Array
    steps: int  # as the user asked for: `step_times` has more only if there are more saved times than that
    noises: int
    weights: Sequence[Array]
    integrals: Sequence[Array]

    def of_path(self, position: int, terms: Array, increments: Array) -> Array:
        """The variables, which belong to `terms`, for the noises' increments between `step_times`."""
        return np.einsum("vs,vs->v", self.weights[position], increments[terms])


class JointLaw:
    """Draws the variables of any saved time so that one seed means one path of the noise."""

    def __init__(self, variables: Variables, terms: Array) -> None:
        first: dict[int, int] = {}
        owners = [first.setdefault(id(weights), j) for j, weights in enumerate(variables.weights)]
        distinct, self._expansion = np.unique(owners, return_inverse=True)
        self._shape = (len(distinct), len(terms))
        groups = [np.flatnonzero(terms == term) for term in np.unique(terms)] if len(distinct) > 1 else []
        self._roots = [(own, _joint_root(variables, distinct, own)) for own in groups]

    def draw(self, position: int, count: int, seed: int, width: int) -> Iterator[Array]:
        """Chunks (variables, samples), small enough for the caller to hold `width` numbers for each sample."""
        generator = np.random.default_rng(seed)
        for part in chunks(count, max(width, self._shape[0] * self._shape[1])):
            # A sample's normals are consecutive in the stream, so chunking does not change them.
            normals = generator.standard_normal((part.stop - part.start, *self._shape))
            values = normals[:, 0].T.copy()
            for own, root in self._roots:
                values[own] = root[self._expansion[position]] @ normals[:, :, own].reshape(len(normals), -1).T
            yield values


def _joint_root(variables: Variables, positions: Array, own: Array) -> Array:
    """For each expansion, orthonormal rows that turn shared normals into one term's variables `own`."""
    weights = np.vstack([variables.weights[j][own] for j in positions])
    integrals = np.vstack([variables.integrals[j][own] for j in positions])
    covariance = weights @ integrals.T
    covariance = (covariance + covariance.T) / 2
    for start in range(0, len(covariance), len(own)):
        covariance[start : start + len(own), start : start + len(own)] = np.eye(len(own))
    # The symmetric root is unique, so samples do not depend on which eigenvectors LAPACK picks.
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-12 * values[-1]
    root = (vectors[:, kept] * np.sqrt(values[kept])) @ vectors[:, kept].T
    left, _, right = np.linalg.svd(root.reshape(len(positions), len(own), -1), full_matrices=False)
    return left @ right
