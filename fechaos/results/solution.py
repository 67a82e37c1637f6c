"""The result of `solve`: a chaos expansion at each saved time."""

from collections.abc import Sequence

import numpy as np
import skfem
from numpy.typing import ArrayLike

from fechaos.chaos.indices import IndexSet
from fechaos.chaos.variables import START
from fechaos.fem.integration.triple import Triple
from fechaos.io.hdf5.store import Store
from fechaos.results.base import BaseSolution
from fechaos.results.frames.frame import Frame
from fechaos.results.frames.report import Report
from fechaos.results.models.expansion import ExpansionSource
from fechaos.results.sampling.time_modes import Variables
from fechaos.results.statistics.summary import closing_lines, opening_lines, share_lines
from fechaos.results.storage.common import Packed, read_parts
from fechaos.results.storage.expansion import pack_expansion, read_expansion
from fechaos.support.types import Array


class Solution(BaseSolution):
    """The solution of a stochastic PDE, with its statistics. `t` is a saved time, by default the last.

    Fields are arrays over all degrees of freedom of `basis`. `solve` and `load_solution` make these objects.

    Examples:
        >>> import skfem, fechaos as fc
        >>> rod = skfem.MeshLine().refined(2)
        >>> problem = fc.Problem(rod, initial=1.0, terms=fc.Term(fc.White(), multiplier=0.2))
        >>> solution = fc.solve(problem, t_end=1.0, times=[0.5, 1.0])
        >>> solution.std(0.5).shape, solution.sample(3).shape, solution.sobol().shape
        ((5,), (3, 5), (1, 5))
    """

    _source: ExpansionSource

    def __init__(
        self,
        basis: skfem.CellBasis,
        times: ArrayLike,
        frames: Sequence[Frame],
        indices: IndexSet,
        variables: Variables,
        report: Report,
        triple: Triple | None = None,
    ) -> None:
        source = ExpansionSource(basis, np.array(times, dtype=float), list(frames), report, indices, variables)
        super().__init__(source, triple)

    @property
    def indices(self) -> list[list[tuple[int, int]]]:
        """The kept indices by rising degree, each a list of pairs (term, mode). The first is [], the mean."""
        label = self._source.start_label
        return [
            [(label if term == START else term, mode) for term, mode in index]
            for index in self._source.indices.as_lists()
        ]

    @property
    def step_times(self) -> Array:
        """The times between which the run stepped: the union of the grids of all saved times."""
        return self._source.variables.step_times

    def __str__(self) -> str:
        source = self._source
        degrees = source.indices.degrees
        norms = self._norms.of_rows(source.frames[-1], "L2")
        by_degree = np.bincount(degrees[1 : len(norms) + 1], norms, minlength=degrees.max() + 1)[1:]
        by_noise = np.array([norms[rows].sum() for rows in source.rows_by_noise(len(source.times) - 1, False)])
        steps = {id(grid): len(grid) - 1 for grid in source.variables.grids}
        return "\n".join(
            [
                *opening_lines(source.basis, source.times, list(steps.values()), source.report),
                f"  chaos: {len(degrees):,} coefficients up to degree {degrees.max()}, "
                f"in {len(source.terms):,} variables ({source.report.time_basis} modes)",
                f"  total variance at t = {source.times[-1]:g}: {norms.sum():.6g}",
                *share_lines(by_degree, by_noise, [*source.report.noise_names, "the random start"]),
                *closing_lines(source.times, source.report, norms.sum()),
            ]
        )

    def __repr__(self) -> str:
        return (
            f"<fechaos.Solution: {self.basis.N:,} degrees of freedom, {len(self._source.indices):,} coefficients, "
            f"{len(self.times)} saved times>"
        )

    def _packed(self) -> tuple[str, Packed]:
        return "expansion", pack_expansion(self._source.indices, self._source.variables, self._source.times)


def expansion_of(solution: Solution) -> ExpansionSource:
    """The frames, indices, variables, report and times of `solution`, for the library to read and not to change."""
    return solution._source


def read_solution(store: Store) -> Solution:
    """The solution in a file of the kind "expansion"."""
    basis, times, frames, report = read_parts(store)
    indices, variables = read_expansion(store, len(times))
    return Solution(basis, times, frames, indices, variables, report)
