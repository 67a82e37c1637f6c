"""The result of `march`: moments at each saved time, and the means to follow sample paths."""

from collections.abc import Sequence

import numpy as np
import skfem
from numpy.typing import ArrayLike

from fechaos.fem.integration.triple import Triple
from fechaos.io.hdf5.store import Store
from fechaos.results.base import BaseSolution
from fechaos.results.frames.frame import Frame
from fechaos.results.frames.report import Report
from fechaos.results.models.windows import MarchSource, Model, RunTasks
from fechaos.results.statistics.summary import closing_lines, opening_lines
from fechaos.results.storage.common import Packed, read_parts
from fechaos.results.storage.windows import pack, unpack
from fechaos.support.types import Array

_LISTED_MEMORIES = 16  # as many as fit on a line


class MarchedSolution(BaseSolution):
    """The statistics of `Solution`, less `indices`, `coefficient` and `sobol`, which need one global expansion.

    Moments were computed without sampling. Samples, quantiles and exceedance step paths through all windows.

    Examples:
        >>> import skfem, fechaos as fc
        >>> problem = fc.Problem(skfem.MeshLine(), reaction=-0.5, terms=fc.Term(fc.White(), additive=1.0))
        >>> print(f"{fc.march(problem, t_end=10.0).total_variance():.1f}")
        1.0
    """

    _source: MarchSource

    def __init__(
        self,
        basis: skfem.CellBasis,
        times: ArrayLike,
        frames: Sequence[Frame],
        report: Report,
        model: Model,
        triple: Triple | None = None,
        run_tasks: RunTasks | None = None,
    ) -> None:
        source = MarchSource(basis, np.array(times, dtype=float), list(frames), report, model, run_tasks)
        super().__init__(source, triple)

    @property
    def step_times(self) -> Array:
        """The times between which the run stepped."""
        return np.array(self._source.model.system.steps.grid)

    def __str__(self) -> str:
        source = self._source
        windows = source.model.windows
        memories = [str(memory.count) for memory in windows.memories[:_LISTED_MEMORIES]]
        if len(windows.memories) > _LISTED_MEMORIES:
            memories.append("…")
        variance = self._total_variance(None)
        return "\n".join(
            [
                *opening_lines(source.basis, source.times, [len(self.step_times) - 1], source.report),
                f"  chaos: {len(windows):,} windows of {len(windows.indices):,} coefficients up to degree "
                f"{windows.indices.degrees.max()}; memory variables by noise: {', '.join(memories) or 'none'}",
                f"  total variance at t = {source.times[-1]:g}: {variance:.6g}",
                *closing_lines(source.times, source.report, variance, truncation_in_notes=True),
            ]
        )

    def __repr__(self) -> str:
        return f"<fechaos march: {self.basis.N:,} degrees of freedom, {len(self._source.model.windows):,} windows>"

    def _packed(self) -> tuple[str, Packed]:
        model = self._source.model
        values, arrays = pack(model.system, model.windows)
        values |= {"ends": model.ends, "steps": model.steps}
        arrays |= {"order": model.order, "centres": np.array(model.centres)}
        return "march", (values, arrays)


def read_march(store: Store) -> MarchedSolution:
    """The solution in a file of the kind "march"."""
    values = store.description["march"]
    system, windows = unpack(values, lambda name: store[f"march/{name}"])
    model = Model(system, windows, store["march/order"], values["ends"], list(store["march/centres"]), values["steps"])
    return MarchedSolution(*read_parts(store), model)
