"""What a solver has measured, gathered for the report."""

from dataclasses import dataclass

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.chaos.variables import START
from fechaos.discrete.budget import GAUGE_LIMIT_BY_HAND
from fechaos.discrete.run import Run
from fechaos.probes.grids.grid_findings import grid_findings
from fechaos.probes.grids.run_grids import GridErrors
from fechaos.results.models.model import Model
from fechaos.stepping.operators import Operators
from fechaos.support.types import Array


@dataclass
class Findings:
    """Fractions of the variance at each saved time from 0. Those that are None were not measured."""

    truncation: Array | None  # what all cuts leave out of the total variance
    at_nodes: Array | None  # the same at the worst node
    grid_variance: Array
    grid_mean: Array  # over the mean's range
    notes: list[str]
    warnings: list[str]

    @classmethod
    def of(
        cls,
        run: Run,
        truncation: Array | None,
        at_nodes: Array | None,
        grid: GridErrors,
        remedy: str = "Leave steps out to have it chosen.",
    ) -> "Findings":
        """From errors at the saved times after 0. The `remedy` is for a user's grid that is too far off."""
        truncation, at_nodes = (None if part is None else np.append(0.0, part) for part in (truncation, at_nodes))
        warnings, notes = grid_findings(run, grid, remedy)
        return cls(truncation, at_nodes, np.append(0.0, grid.variance), np.append(0.0, grid.mean), notes, warnings)

    def add_cut(self, total: Array | float, at_nodes: Array | float) -> None:
        """Count one more thing that was left out."""
        if self.truncation is not None:
            self.truncation = self.truncation + total
        if self.at_nodes is not None:
            self.at_nodes = self.at_nodes + at_nodes

    def warn_about_data(self, run: Run, indices: IndexSet) -> None:
        """If they have a coefficient that is not among the `indices`."""
        if left_out := [index for index in run.discretisation.assembly.data_indices if indices.position(index) is None]:
            first = list(min(left_out))
            what = (
                "the random start"
                if first[0][0] == START
                else f"the index {first}, for which the data have a coefficient"
            )
            self.warnings.append(f"The truncation leaves out {what}. Raise degree, modes or noises.")

    def warn_about_nodes(self, run: Run, remedy: str) -> None:
        """If the worst is far off, and no other warning has named the cause."""
        if self.at_nodes is None or self.warnings:
            return
        worst = int(self.at_nodes.argmax())
        if self.at_nodes[worst] > max(run.budget.gauge_limit, 0.0 if run.given is None else GAUGE_LIMIT_BY_HAND):
            self.warnings.append(
                f"The variance at the worst node is about {100 * min(self.at_nodes[worst], 0.99):.2g} % too low at "
                f"t = {run.times[worst]:g}, though the field as a whole is better. The aim is "
                f"{100 * run.budget.gauge:.2g} %. {remedy}"
            )


@dataclass(frozen=True)
class Solved:
    """What a method makes of the plain terms, of which it has kept so many `noises`. It stepped with `operators`."""

    model: Model
    findings: Findings
    run: Run
    operators: Operators
    noises: int
    time_basis: str
