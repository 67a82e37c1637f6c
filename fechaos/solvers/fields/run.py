"""A problem with noise fields, as a problem without them and independent parts.

- If no noise multiplies u, each field adds a Gaussian part to the solution of the other terms.
- Otherwise a field with a covariance is expanded into terms of its own, which the solver chooses among.
- Where there would be too many of those, and all noise is white in time, `march` solves the closed equation of the
  covariance.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Generic, TypeVar, cast

import numpy as np

from fechaos.discrete.budget import DEFAULT_TOL, ErrorBudget
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.field_equation import AdditiveField, FieldEquation
from fechaos.fem.assembly import AssembledTerm
from fechaos.fem.field_modes import ExpandedField, expanded
from fechaos.fem.problem import Problem, assembly_of, with_assembly
from fechaos.noise.processes import is_white
from fechaos.probes.start_cut import with_fitted_start
from fechaos.results.base import BaseSolution, source_of
from fechaos.results.fields import FieldPart, with_fields
from fechaos.results.frames.norms import Norms
from fechaos.results.frames.report import MeasuredErrors
from fechaos.results.sampling.path_samples import PathSamples
from fechaos.results.solution import Solution
from fechaos.results.statistics.summary import node_line
from fechaos.solvers.fields.gaussian import FieldRows, GaussianPlan
from fechaos.solvers.fields.second_moment import SecondMoment, obstacle
from fechaos.stepping.noise_fields.modal import Eigenmodes
from fechaos.stepping.scheme import SCHEMES
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.progress import Progress
from fechaos.support.ram import require_memory
from fechaos.support.threads import Threads
from fechaos.support.types import Array

_MOST_MODES = 256  # at the default tol, and more as 1 / tol. `solve` keeps only those that matter.
_MOST_MARCHED_MODES = 40  # A march keeps them all, with their products, and then takes minutes.
_QUICK_MODES = 16  # With more, it is far slower than the closed second moment.
_TERM_BYTES = 64  # for each entry of a mode's matrix, with the copies that restricting it makes
_POINT_ERROR = 0.01  # of the variance at a node, from which the draws of a remainder are warned of
_FAINT = 0.01  # of the largest variance: the draws' share of a smaller one is measured against this

#: The public class of the result, which is that of a problem without fields.
Result = TypeVar("Result", bound=BaseSolution)


@dataclass
class FieldRun(Generic[Result]):
    """`plain` is the user's call of `solve` or `march`, for any problem without fields. It saves at `times`."""

    problem: Problem
    times: Array
    t_end: float
    budget: ErrorBudget
    plain: Callable[[Problem], Result]
    marching: bool
    progress: bool | None
    chooses_terms: bool = False  # whether `plain` searches for the terms that matter
    _notes: list[str] = field(default_factory=list, init=False)
    _warnings: list[str] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        self._assembly = assembly = assembly_of(self.problem, with_fields=True)
        self._terms = assembly.first_terms(assembly.term_count or 0)
        self._fields = {number: term.field for number, term in enumerate(self._terms) if term.field is not None}
        self._norms = Norms(self.problem.triple)
        self._obstacle = obstacle(self._terms, int(self.problem.basis.N))
        if assembly.expansion_indices:
            raise InputError(
                "Expansion data cannot go with a term that has space. For a random start use a RandomField."
            )

    @property
    def is_additive(self) -> bool:
        return all(term.operator is None and (term.field is None or term.field.is_additive) for term in self._terms)

    @property
    def has_coloured_part(self) -> bool:
        """Whether a field that is not white in time is solved for outside the chaos."""
        return self.is_additive and not all(is_white(self._terms[number].noise) for number in self._fields)

    def solution(self) -> Result:
        if self.is_additive:
            return self._gaussian()
        if any(own.is_white for own in self._fields.values()):
            self._require_closure()
            return self._closed()
        expansions = {number: self._expansion(number) for number in self._fields}
        if self.marching and self._obstacle is None and max(own.modes for own in expansions.values()) > _QUICK_MODES:
            return self._closed()
        return self._expanded(expansions)

    def _gaussian(self) -> Result:
        equation = FieldEquation(self._discretisation())
        modes = cache(partial(Eigenmodes, equation.solver))
        plans = {
            number: GaussianPlan(AdditiveField(equation, self._terms[number]), f"Term {number}", self.budget, modes)
            for number, own in self._fields.items()
            if own.additive is not None
        }
        self._require_room([*plans.values()])
        owners = [number for number in range(len(self._terms)) if number not in self._fields]
        inner = self._inner([self._terms[number] for number in owners])
        with Threads(), Progress(self.progress) as bar:
            found = {number: plan.run(bar) for number, plan in plans.items()}
        if self._assembly.builder.dim > 1 and any(self._fields[number].is_white for number in plans):
            self._notes.append(
                f"Under noise that is white in space, values at points in {self._assembly.builder.dim}D depend on the "
                "mesh: their variance can grow without bound as it is refined. Averages over a region converge."
            )
        return self._finished(inner, owners, [*found.items()])

    def _require_closure(self) -> None:
        remedy = "give the noise a short correlation length, space=fechaos.Matern(length, 0.5, std), and use solve."
        subject = "Noise that is white in space, in an equation where some noise multiplies u,"
        if self._obstacle is not None:
            raise InputError(f"{subject} needs a closed second moment, but {self._obstacle}. Change that, or {remedy}")
        if not self.marching:
            raise InputError(f"{subject} has too many variables for solve. Use march, or {remedy}")

    def _closed(self) -> Result:
        with Threads():
            discretisation, start = with_fitted_start(self._discretisation(), self.budget)
        plan = SecondMoment(FieldEquation(discretisation), self._terms, self.budget)
        self._require_room([plan])
        inner = self.plain(with_assembly(self.problem, self._assembly.with_terms([]).without_random_start()))
        with Threads(), Progress(self.progress) as bar:
            found, paths = plan.run(bar)
        if start is not None:
            self._warnings += start.warnings(self.times, self.budget)
        return self._finished(inner, [], [(None, found)], 0.0 if start is None else start.total, PathSamples(paths))

    def _expansion(self, number: int) -> ExpandedField:
        aim, most = self.budget.series_tail, round(_MOST_MODES * max(1.0, DEFAULT_TOL / self.budget.tol))
        if self.marching:
            aim, most = self.budget.truncation, _MOST_MARCHED_MODES
        require_memory(
            _TERM_BYTES * min(most, len(self._fields[number].nodes)) * len(self._fields) * self._assembly.mass.nnz,
            f"The modes in space of term {number}",
            "Use a coarser mesh.",
        )
        with Threads():
            return expanded(self._assembly, self._terms[number], aim, most, witnessed=self.chooses_terms)

    def _expanded(self, expansions: dict[int, ExpandedField]) -> Result:
        terms: list[AssembledTerm] = []
        owners: list[int] = []
        for number, term in enumerate(self._terms):
            own = expansions[number].terms if number in expansions else [term]
            if self.marching and len(own) > _MOST_MARCHED_MODES:
                raise InputError(
                    f"Term {number} needs over {_MOST_MARCHED_MODES} modes in space, which is too many for march, and "
                    f"{self._obstacle}, so the second moment is no way round that. Use solve, which keeps only the "
                    "modes that matter, or a longer or smoother covariance."
                )
            terms += own
            owners += [number] * len(own)
        inner = self._inner(terms)
        in_space = sum(
            self._remainder(inner, number, bisect_left(owners, number), own) for number, own in expansions.items()
        )
        return self._finished(inner, owners, [], in_space=in_space)

    def _remainder(self, inner: BaseSolution, number: int, first: int, expansion: ExpandedField) -> Array:
        """At each saved time, the share of the variance that lies beyond the modes and that `inner` did not measure."""
        source = source_of(inner)
        shares = np.full(len(source.times), expansion.left_out) * (source.times > 0)
        at_nodes = expansion.left_out
        draws = len(expansion.terms) - expansion.modes
        if draws and isinstance(inner, Solution) and source.report.errors.truncation is not None:
            at_nodes = 0.0
            for position, frame in enumerate(source.frames):
                groups = source.rows_by_noise(position, total=True)[: len(source.report.noise_names)]
                drawn = groups[first + expansion.modes : first + len(expansion.terms)]
                rows = np.unique(np.concatenate([np.zeros(0, int), *drawn]))
                norms, variance = self._norms.of_rows(frame, "L2"), frame.variance()
                shares[position] = norms[rows].sum() / (norms.sum() or 1.0)
                at_nodes = max(at_nodes, np.max(frame.variance(rows) / (variance + (_FAINT * variance.max() or 1.0))))
        rest = f", and {draws} random draws stand for the rest" if draws else ""
        self._notes.append(
            f"Term {number}: {expansion.modes:,} modes in space hold {100 * (1 - expansion.left_out):.4g} % of the "
            f"variance of its field{rest}. The truncation error includes this."
        )
        if (error := at_nodes * np.sqrt(2 / (draws or 2))) > _POINT_ERROR:
            self._warnings.append(
                f"Term {number} has more fine scales than {expansion.modes:,} modes in space hold, so the variance at "
                f"a point may be off by {100 * error:.2g} %. Lower tol, or use a longer or smoother covariance."
            )
        return shares

    def _discretisation(self) -> Discretisation:
        return Discretisation(self._assembly, self.times, self.t_end, SCHEMES[0])

    def _inner(self, terms: list[AssembledTerm]) -> BaseSolution:
        return self.plain(with_assembly(self.problem, self._assembly.with_terms(terms)))

    def _require_room(self, plans: list[GaussianPlan] | list[SecondMoment]) -> None:
        kept = sum(plan.kept_bytes for plan in plans)
        # The rows of one saved time are copied when the parts are joined.
        working = max([kept / (len(self.times) - 1), *(plan.working_bytes for plan in plans)])
        require_memory(
            kept + working,
            f"The covariance of {self.problem.basis.N:,} degrees of freedom at {len(self.times) - 1:,} saved times",
            "Save fewer times, or use a coarser mesh.",
        )

    def _finished(
        self,
        inner: BaseSolution,
        owners: list[int],
        found: list[tuple[int | None, FieldRows]],
        in_space: Array | float = 0.0,
        samples: PathSamples | None = None,
    ) -> Result:
        """Also raises the warnings."""
        report = source_of(inner).report
        count = len(self._terms)
        has_start = self._assembly.random_start is not None
        for _, own in found:
            self._notes += own.notes
            self._warnings += own.warnings
            if (error := max(own.grid_errors)) > self.budget.time_grid:
                size = f"{100 * error:.2g} %" if error < 1 else "more than 100 %"
                self._warnings.append(
                    f"The time grid of the noise in space is off by {size} of the variance at t = "
                    f"{self.times[np.argmax(own.grid_errors)]:g}. More steps would cost too much. Shorten the run."
                )
        for message in self._warnings:
            warn_accuracy(message)
        errors = report.errors
        truncation = errors.truncation
        if truncation is None and not owners and not source_of(inner).frames[-1].weights.size:
            truncation = [0.0] * len(self.times)
            self._notes.insert(0, node_line(truncation, self.times))
        grid_variance = [errors.grid_variance or [0.0] * len(self.times), *(own.grid_errors for _, own in found)]
        report = replace(
            report,
            terms=count,
            noise_names=[term_name(term) for term in self._terms],
            rank=None if found else report.rank,
            errors=MeasuredErrors(
                None if truncation is None else np.sqrt(np.square(truncation) + in_space).tolist(),
                np.max(grid_variance, axis=0).tolist() if found else errors.grid_variance,
                errors.grid_mean,
            ),
            notes=[*report.notes, *self._notes, *self._warnings],
            gaussian=report.gaussian and samples is None,
        )
        kept = owners[: len(source_of(inner).report.noise_names)] + [count] * has_start
        parts = [FieldPart(number, own.rows, own.paths) for number, own in found]
        return cast(Result, with_fields(inner, kept, parts, count + has_start, report, samples, self.problem.triple))


def term_name(term: AssembledTerm) -> str:
    """Its noise, and its `space` if it has one."""
    space = term.term.space
    if space is None:
        return repr(term.noise)
    return f"{term.noise!r}, {space if isinstance(space, str) else getattr(space, '__name__', space)!s:.80} in space"


def refuse_noises(noises: object) -> None:
    if noises is not None:
        raise InputError("noises cannot cut a problem that has a term with space. Leave it out, or leave terms out.")
