"""A solution of which only the mean and the covariance were kept."""

from typing import Self

from fechaos.io.hdf5.store import Store
from fechaos.results.base import BaseSolution, Sampler
from fechaos.results.storage import Packed, Parts
from fechaos.results.summary import closing_lines, opening_lines
from fechaos.support.errors import InputError


class MomentSolution(BaseSolution):
    """The result of `solve(..., keep="moments")`: every statistic that needs neither coefficients nor samples."""

    _kind = "moments"

    def __str__(self) -> str:
        return "\n".join(
            [
                *opening_lines(self._basis, self._times, None, self._report),
                f"  total variance at t = {self._times[-1]:g}: {self.total_variance():.6g} (moments only)",
                *closing_lines(self._times, self._report),
            ]
        )

    def _sampler(self, position: int, count: int, seed: int) -> Sampler:
        raise InputError("Samples need the coefficients, which keep='moments' drops. Solve without it.")

    def _packed(self) -> Packed:
        return {}, {}

    @classmethod
    def _unpacked(cls, parts: Parts, store: Store) -> Self:
        return cls(*parts)
