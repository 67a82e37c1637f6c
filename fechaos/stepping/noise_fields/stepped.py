"""The covariance P of u at the end of a `FieldSystem`, without sampling.

For a test vector z, the adjoint steps give zᵀ u = Σ_k s_kᵀ Δξ_k. With the covariance D of the increments in time,

    Var zᵀ u = Σ_kl D_kl s_kᵀ s_l,    and P z is the response to the noise Δξ_k = Σ_l D_kl s_l.

So a column of P costs one pass back and one forward, for any noise and for data that vary in time.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fechaos.linalg import costs
from fechaos.linalg.roots import root_rows
from fechaos.noise.structures import Increments, Independent
from fechaos.stepping.noise_fields.system import FieldSystem
from fechaos.stepping.system import System
from fechaos.support.chunks import chunks
from fechaos.support.types import Array

HELD_NUMBERS = 1 << 25  # of the adjoint states of all steps: a quarter of a gigabyte
PANEL_NUMBERS = 1 << 16  # A panel of this size stays in the cache, if that leaves it
LEAST_PANEL = 32  # so many columns. Stored paths give the same samples only while these three stay.
_DENSE_STEPS = 1000  # Up to here a matrix product with D is quicker than the recurrences of a noise.


def panel_width(size: int, held: int) -> int:
    """How many columns to step together, if each has `size` unknowns and keeps `held` numbers."""
    in_cache = max(LEAST_PANEL, PANEL_NUMBERS // size // 4 * 4)
    return min(in_cache, max(HELD_NUMBERS // max(held, 1) // 4 * 4, 1))


def column_seconds(field: FieldSystem) -> float:
    """Roughly what one step of one vector costs."""
    seconds = field.system.space.column_seconds
    if field.root is not None:
        head = field.root.head
        seconds += 2 * costs.FLOP_SECONDS * head.size + costs.VECCHIA_SECONDS * (field.width - head.shape[1])
    return seconds * (1 + len(field.factors)) / 2


class SteppedCovariance:
    """For a field whose noise has these `increments` in time. The `adjoint` has its transposed matrices."""

    def __init__(self, field: FieldSystem, adjoint: System, increments: Increments) -> None:
        self.field = field
        self._adjoint = adjoint
        self._increments = increments

    @property
    def pass_seconds(self) -> float:
        """Roughly what one column of P costs."""
        return 2 * len(self.field.lengths) * column_seconds(self.field)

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
                loads = (self.field.load(step, noise) for step, noise in enumerate(loads))
            else:
                loads = (weight * load for weight, load in zip(self.field.factor_weights[:, 0], loads, strict=True))
            product[:, part] = deque(self.field.forward(loads), maxlen=1)[0]
        return product

    def rows(self) -> Array:
        """Rows R with Rᵀ R = P."""
        return root_rows(self.times(np.eye(self.field.size)))

    @cached_property
    def _load_covariance(self) -> sp.csr_matrix | None:
        """G Gᵀ, where that is one sparse matrix. It spares the detour through the many entries of ξ."""
        field = self.field
        if field.root is not None or len(field.factors) > 1:
            return None
        return sp.csr_matrix(field.factors[0] @ field.factors[0].T)

    def _panels(self, count: int) -> Iterator[slice]:
        field = self.field
        held = len(field.lengths) * (field.width if self._load_covariance is None else field.size)
        return chunks(count, 1, panel_width(field.size, held))

    def _responses(self, tests: Array) -> Array:
        """The s_k, or with `_load_covariance` what Gᵀ makes them of."""
        field = self.field
        direct = self._load_covariance is not None
        responses = np.empty((len(field.lengths), field.size if direct else field.width, tests.shape[1]))
        for step, panel in field.backward(self._adjoint, tests):
            responses[step] = field.factor_weights[step, 0] * panel if direct else field.load_transposed(step, panel)
        return responses

    def _weighted(self, responses: Array) -> Iterator[Array]:
        """Σ_l D_kl responses_l for each step k, and `_load_covariance` times that if there is one."""
        sums: Iterable[Array]
        if isinstance(self._increments, Independent):
            sums = (length * response for length, response in zip(self.field.lengths, responses, strict=True))
        else:
            sums = self._mixed_in_time(responses.reshape(len(responses), responses[0].size)).reshape(responses.shape)
        covariance, coupled = self._load_covariance, self.field.coupled_loads[0]
        for total in sums:
            if covariance is not None:
                total = covariance @ total - (coupled @ (coupled.T @ total) if coupled.size else 0.0)
            yield total

    def _mixed_in_time(self, columns: Array) -> Array:
        return self._increments.dot(columns) if self._dense is None else self._dense @ columns

    @cached_property
    def _dense(self) -> Array | None:
        steps = len(self.field.lengths)
        return self._increments.dot(np.eye(steps)) if steps <= _DENSE_STEPS else None
