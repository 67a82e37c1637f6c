"""What `march` leaves: the moments at each saved time, and the windows through which paths are stepped."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fechaos.results.frames.report import Report
from fechaos.results.frames.view import View
from fechaos.results.models.model import DegreeCut, Model
from fechaos.results.sampling.recorded import recorded_increments
from fechaos.results.sampling.sampler import Paths
from fechaos.results.sampling.window_paths import WindowPaths
from fechaos.stepping.windows.paths import recorded_path
from fechaos.support.types import Array


@dataclass(eq=False)
class MarchModel(Model):
    stepped: WindowPaths

    remedy = "March again with a lower tol, or with more windows or more modes."

    def paths(self, report: Report) -> Paths:
        return self.stepped

    def realize(
        self, position: int, view: View, increments: ArrayLike, grid: ArrayLike | None, report: Report
    ) -> Array:
        stepped = self.stepped
        times, kept = stepped.system.steps.grid, len(stepped.windows.memories)
        recorded = recorded_increments(increments, grid, times, float(times[-1]), kept, report.terms)
        if position == 0:
            return np.zeros(view.size)
        path = recorded_path(stepped.system, stepped.windows, stepped.ends[position], recorded)
        return next(stepped.deviations(position, [path[None]], view))[0]

    def degree_cut(self, position: int, view: View, pooled: bool, report: Report) -> DegreeCut | None:
        """The frames of a march have no degrees, so all of the measured truncation error is put down to the degree."""
        if (measured := report.errors.truncation) is None:
            return None
        degree, windows = int(self.stepped.windows.indices.degrees.max()), self.stepped.ends[position]
        return DegreeCut(degree, np.array([measured[position]]), windows, "Raise degree, or use more windows.")
