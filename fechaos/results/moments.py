"""A solution of which only the mean and the covariance were kept."""

from collections.abc import Sequence

import numpy as np
import skfem
from numpy.typing import ArrayLike

from fechaos.fem.integration.triple import Triple
from fechaos.io.hdf5.store import Store
from fechaos.results.base import BaseSolution
from fechaos.results.frames.frame import Frame
from fechaos.results.frames.report import Report
from fechaos.results.models.source import MomentSource
from fechaos.results.statistics.summary import closing_lines, opening_lines
from fechaos.results.storage.common import Packed, read_parts


class MomentSolution(BaseSolution):
    """The result of `solve(..., keep="moments")`: every statistic that needs neither coefficients nor samples.

    Examples:
        >>> import skfem, fechaos as fc
        >>> problem = fc.Problem(skfem.MeshLine(), terms=fc.Term(fc.White(), additive=2.0))
        >>> moments = fc.solve(problem, t_end=1.0, degree=1, modes=1, keep="moments")
        >>> print(f"{moments.total_variance():.1f}")
        4.0
    """

    def __init__(
        self,
        basis: skfem.CellBasis,
        times: ArrayLike,
        frames: Sequence[Frame],
        report: Report,
        triple: Triple | None = None,
    ) -> None:
        super().__init__(MomentSource(basis, np.array(times, dtype=float), list(frames), report), triple)

    def __str__(self) -> str:
        source = self._source
        variance = self._total_variance(None)
        return "\n".join(
            [
                *opening_lines(source.basis, source.times, [], source.report),
                f"  total variance at t = {source.times[-1]:g}: {variance:.6g} (moments only)",
                *closing_lines(source.times, source.report, variance),
            ]
        )

    def _packed(self) -> tuple[str, Packed]:
        return "moments", ({}, {})


def read_moments(store: Store) -> MomentSolution:
    """The solution in a file of the kind "moments"."""
    return MomentSolution(*read_parts(store))
