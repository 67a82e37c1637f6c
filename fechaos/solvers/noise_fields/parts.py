"""Solves for the fields that the plan puts beside the chaos, and counts what the modes of any field leave out."""

from functools import cache, partial

import numpy as np

from fechaos.discrete.field_grid import AdditiveField
from fechaos.discrete.plan import GAUSSIAN_ROUTES
from fechaos.fem.integration.triple import Triple
from fechaos.probes.split import Split
from fechaos.results.frames.norms import Norms
from fechaos.results.models.expansion import ExpansionModel
from fechaos.results.models.fields import FieldPart, NoiseFields
from fechaos.solvers.findings import Solved
from fechaos.solvers.noise_fields.gaussian import GaussianField
from fechaos.solvers.noise_fields.second_moment import SecondMoment
from fechaos.stepping.noise_fields.modal import Eigenmodes
from fechaos.support.progress import Progress
from fechaos.support.ram import require_memory
from fechaos.support.scales import FAINT_NODE
from fechaos.support.types import Array

_POINT_ERROR = 0.01  # of the variance at a node, from which the draws of a remainder are warned of


class FieldSolvers:
    """Making them costs little, and refuses a run that would take too long or not fit."""

    def __init__(self, split: Split) -> None:
        self._split = split
        self._solvers: list[GaussianField | SecondMoment] = []
        if not split.plan.routes:
            return
        quiet, budget = split.discretisation.without_noise, split.call.budget
        operators = quiet.operators(0)
        eigenmodes = cache(partial(Eigenmodes, operators))
        if split.plan.is_closed:
            self._solvers.append(SecondMoment(quiet, operators, split.terms, budget))
        for number, route in split.plan.routes.items():
            term, coupled = split.terms[number], split.coupled.get(number)
            has_load = term.field is not None and term.field.load_factor is not None
            if route in GAUSSIAN_ROUTES and has_load and (coupled is None or coupled.has_rest):
                field = AdditiveField(quiet, operators, term, None if coupled is None else coupled.directions)
                self._solvers.append(GaussianField(number, field, route, budget, eigenmodes))
        saved, kept = len(quiet.times) - 1, sum(solver.kept_bytes for solver in self._solvers)
        require_memory(
            # The rows of one saved time are copied when the parts are joined.
            kept + max([kept / saved, *(solver.working_bytes for solver in self._solvers)]),
            f"The covariance of {quiet.dofs:,} degrees of freedom at {saved:,} saved times",
            "Save fewer times, or use a coarser mesh.",
        )

    def solve(self, solved: Solved, triple: Triple, progress: Progress) -> NoiseFields:
        """What is measured on the way joins the findings of `solved`."""
        split, findings = self._split, solved.findings
        assembly, times = split.discretisation.assembly, split.discretisation.times
        if not split.owners and not solved.model.frames[-1].weights.size:  # There was no chaos to cut.
            findings.truncation = np.zeros(len(times)) if split.start is None else split.start.total
            findings.at_nodes = np.zeros(len(times)) if split.start is None else split.start.at_nodes
        parts = []
        for solver in self._solvers:
            with np.errstate(over="ignore", invalid="ignore"):
                part, grid_errors = solver.solve(findings, progress)
            parts.append(part)
            findings.grid_variance = np.maximum(findings.grid_variance, grid_errors)
            if (error := max(grid_errors)) > split.call.budget.time_grid:
                size = f"{100 * error:.2g} %" if error < 1 else "more than 100 %"
                findings.warnings.append(
                    f"The time grid of the noise in space is off by {size} of the variance at t = "
                    f"{times[np.argmax(grid_errors)]:g}. More steps would cost too much. Shorten the run."
                )
        for number in split.expansions:
            self._count_remainder(number, solved, Norms(triple))
        for number in split.coupled:
            self._count_uncoupled(number, solved, parts)
        if (dim := assembly.builder.basis.mesh.dim()) > 1 and any(
            term.field and term.field.is_white for term in split.terms
        ):
            findings.notes.append(
                f"Under noise that is white in space, values at points in {dim}D depend on the "
                "mesh: their variance can grow without bound as it is refined. Averages over a region converge."
            )
        start = [len(split.terms)] if assembly.random_start is not None else []
        return NoiseFields(split.owners[: solved.noises] + start, parts, len(split.terms) + len(start))

    def _count_remainder(self, number: int, solved: Solved, norms: Norms) -> None:
        """What lies beyond the Karhunen–Loève modes of a field. A chaos that has measured its draws tells how much."""
        expansion, model, findings = self._split.expansions[number], solved.model, solved.findings
        draws = len(expansion.terms) - expansion.modes
        total = at_nodes = expansion.left_out * (self._split.discretisation.times > 0)
        if draws and isinstance(model, ExpansionModel) and findings.truncation is not None:
            first = self._split.owners.index(number) + expansion.modes
            total, at_nodes = np.zeros((2, len(model.frames)))
            for position, frame in enumerate(model.frames):
                drawn = model.rows_by_noise(position, total=True)[first : first + draws]
                rows = np.unique(np.concatenate([np.zeros(0, int), *drawn]))
                by_row = norms.of_rows(frame, "L2")
                total[position] = by_row[rows].sum() / (by_row.sum() or 1.0)
                at_nodes[position] = _worst_share(frame.variance(rows), frame.variance())
        at_nodes = at_nodes * np.sqrt(2 / (draws or 2))  # The draws give the remainder's variance to this fraction.
        findings.add_cut(total, at_nodes)
        rest = f", and {draws} random draws stand for the rest" if draws else ""
        findings.notes.append(
            f"Term {number}: {expansion.modes:,} modes in space hold {100 * (1 - expansion.left_out):.4g} % of the "
            f"variance of its field{rest}. The truncation error includes this."
        )
        if at_nodes.max() > _POINT_ERROR:
            findings.warnings.append(
                f"Term {number} has more fine scales than {expansion.modes:,} modes in space hold, so the variance at "
                f"a point may be off by {100 * at_nodes.max():.2g} %. Lower tol, or use a longer or smoother "
                "covariance."
            )

    def _count_uncoupled(self, number: int, solved: Solved, parts: list[FieldPart]) -> None:
        """What the multipliers would have added to the Gaussian part of a field."""
        coupled, discretisation, findings = self._split.coupled[number], self._split.discretisation, solved.findings
        volumes, shares = discretisation.assembly.mass.diagonal(), []
        for position, missing in zip(coupled.positions, coupled.missing, strict=True):
            variance = solved.model.frames[position].variance() + missing
            variance += sum(np.einsum("ij,ij->j", part.rows[position], part.rows[position]) for part in parts)
            shares.append([volumes @ missing / (volumes @ variance or 1.0), _worst_share(missing, variance)])
        times = discretisation.times
        total, at_nodes = (np.interp(times, times[coupled.positions], part, left=0.0) for part in np.transpose(shares))
        findings.add_cut(total, at_nodes)
        findings.notes.append(
            f"Term {number}: its {len(coupled.terms)} slowest modes in space feel the noise that multiplies u. The "
            "truncation error includes what that would add to the others."
        )
        if at_nodes.max() > self._split.call.budget.gauge_limit:
            findings.warnings.append(
                f"The noise that multiplies u also acts on the fine scales of term {number}, which is left out and "
                f"may cost {100 * at_nodes.max():.2g} % of the variance at a node. Give that term a longer "
                "correlation length, or use a coarser mesh."
            )


def _worst_share(part: Array, variance: Array) -> float:
    return float(np.max(part / (variance + (FAINT_NODE * variance.max() or 1.0))))
