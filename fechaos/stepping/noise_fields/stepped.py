"""The covariance P of u at the end of a `FieldSystem`, without sampling.

For a test vector z, the adjoint steps give zᵀ u = Σ_k s_kᵀ Δξ_k. With the covariance D of the increments in time,

    Var zᵀ u = Σ_kl D_kl s_kᵀ s_l,    and P z is the response to the noise Δξ_k = Σ_l D_kl s_l.

So a column of P costs one pass back and one forward, for any noise and for data that vary in time.
"""

from collections import deque
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fechaos.linalg import costs
from fechaos.linalg.roots import root_rows
from fechaos.noise.structures import Increments, Independent
from fechaos.stepping.noise_fields.system import FieldSystem
from fechaos.support.chunks import chunks
from fechaos.support.types import Array

HELD_NUMBERS = 1 << 25  # of the adjoint states of all steps: a quarter of a gigabyte
_PANEL_NUMBERS = 1 << 16  # A panel of this size stays in the cache, if that leaves it
_LEAST_PANEL = 32  # so many columns.
_VECCHIA_SECONDS = 4e-8  # for each node that is predicted from its neighbours
_DENSE_STEPS = 1000  # Up to here a matrix product with D is quicker than the recurrences of a noise.


def panel_width(size: int, held: int) -> int:
    """How many columns to step together, if each has `size` unknowns and keeps `held` numbers."""
    in_cache = max(_LEAST_PANEL, _PANEL_NUMBERS // size // 4 * 4)
    return min(in_cache, max(HELD_NUMBERS // max(held, 1) // 4 * 4, 1))


def column_seconds(system: FieldSystem) -> float:
    """Roughly what one step of one vector costs."""
    seconds = costs.sparse_step_seconds(system.size, system.solver.analysis.factor_entries)
    if system.root is not None:
        head = system.root.head
        seconds += 2 * costs.FLOP_SECONDS * head.size + _VECCHIA_SECONDS * (system.width - head.shape[1])
    return seconds * (1 + len(system.factors)) / 2


class SteppedCovariance:
    """For a system whose noise has these `increments` in time."""

    def __init__(self, system: FieldSystem, increments: Increments) -> None:
        self.system = system
        self._increments = increments

    @property
    def pass_seconds(self) -> float:
        """Roughly what one column of P costs."""
        return 2 * len(self.system.lengths) * column_seconds(self.system)

    def variances(self, tests: Array) -> Array:
        """Var zᵀ u for each column z."""
        found = np.zeros(tests.shape[1])
        for part in self._panels(tests.shape[1]):
            responses = self._responses(tests[:, part])
            for response, weighted in zip(responses, self._weighted(responses), strict=True):
                found[part] += np.einsum("ij,ij->j", response, weighted)
        return found

    def times(self, tests: Array) -> Array:
        """P tests"""
        product = np.empty(tests.shape)
        for part in self._panels(tests.shape[1]):
            loads = self._weighted(self._responses(tests[:, part]))
            if self._load_covariance is None:
                loads = (self.system.load(step, noise) for step, noise in enumerate(loads))
            else:
                loads = (weight * load for weight, load in zip(self.system.factor_weights[:, 0], loads, strict=True))
            product[:, part] = deque(self.system.forward(loads), maxlen=1)[0]
        return product

    def rows(self) -> Array:
        """Rows R with Rᵀ R = P."""
        return root_rows(self.times(np.eye(self.system.size)))

    @cached_property
    def _load_covariance(self) -> sp.csr_matrix | None:
        """G Gᵀ, where that is one sparse matrix. It spares the detour through the many entries of ξ."""
        system = self.system
        if system.root is not None or len(system.factors) > 1:
            return None
        return sp.csr_matrix(system.factors[0] @ system.factors[0].T)

    def _panels(self, count: int) -> Iterator[slice]:
        system = self.system
        held = len(system.lengths) * (system.width if self._load_covariance is None else system.size)
        return chunks(count, 1, panel_width(system.size, held))

    def _responses(self, tests: Array) -> Array:
        """The s_k, or with `_load_covariance` what Gᵀ makes them of."""
        system = self.system
        direct = self._load_covariance is not None
        responses = np.empty((len(system.lengths), system.size if direct else system.width, tests.shape[1]))
        for step, panel in system.backward(tests):
            responses[step] = system.factor_weights[step, 0] * panel if direct else system.load_transposed(step, panel)
        return responses

    def _weighted(self, responses: Array) -> Iterator[Array]:
        """Σ_l D_kl responses_l for each step k, and `_load_covariance` times that if there is one."""
        if isinstance(self._increments, Independent):
            sums = (length * own for length, own in zip(self.system.lengths, responses, strict=True))
        else:
            sums = (
                own
                for own in self._mixed_in_time(responses.reshape(len(responses), responses[0].size)).reshape(
                    responses.shape
                )
            )
        covariance = self._load_covariance
        return sums if covariance is None else (covariance @ own for own in sums)

    def _mixed_in_time(self, columns: Array) -> Array:
        return self._increments.dot(columns) if self._dense is None else self._dense @ columns

    @cached_property
    def _dense(self) -> Array | None:
        steps = len(self.system.lengths)
        return self._increments.dot(np.eye(steps)) if steps <= _DENSE_STEPS else None
