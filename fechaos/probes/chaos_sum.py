"""A truncated expansion as the error meter sees it: evaluated at the variables of each probe."""

from dataclasses import dataclass

from fechaos.discrete.coefficients import Truncation, truncated_sum
from fechaos.probes.sampling import NoiseSample
from fechaos.stepping.pathwise import apply_real
from fechaos.support.types import Array


@dataclass(frozen=True)
class TruncatedExpansion:
    """The first `size` columns of `coefficients` count. `vectors` span a subspace that the probes are not in."""

    truncation: Truncation
    coefficients: list[Array]
    size: int
    vectors: Array | None = None

    def __call__(self, sample: NoiseSample, position: int) -> Array:
        indices = self.truncation.indices
        z = sample.values(indices.variables, self.truncation.modes[position])
        values = truncated_sum(indices, z, self.coefficients[position][:, : self.size], sample.ordinary)
        return values if self.vectors is None else apply_real(self.vectors, values)
