"""`solve` with a tolerance: a sparse index set, enlarged until its measured error passes at every saved time."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fechaos.discrete.budget import ErrorBudget
from fechaos.discrete.coefficients import Truncation, expand, squared_norms
from fechaos.discrete.diagnostics import warn_about_noise
from fechaos.discrete.footprint import index_set_bytes, stepping_bytes
from fechaos.discrete.series import MOST_TERMS, WARY_UP_TO, least_terms, possible_share, remaining_share
from fechaos.discrete.time_bases import TimeBases
from fechaos.fem.terms import Series
from fechaos.probes.chaos_sum import TruncatedExpansion
from fechaos.probes.meter import ROUNDING, ErrorMeter, MeanSquare, ProbeDesign, missing_fraction
from fechaos.probes.sampling import NoiseSample, data_variables
from fechaos.probes.sensitivity import Importance, measure_importance
from fechaos.probes.subspace import Subspace, Workload, find_subspace
from fechaos.solvers.expansion.request import Outcome, Request
from fechaos.solvers.expansion.selection import Selection
from fechaos.stepping.pathwise import NoisePaths
from fechaos.stepping.system import System
from fechaos.support.ram import available_bytes, require_memory
from fechaos.support.streams import Stream
from fechaos.support.types import Array

MOST_INDICES, MOST_DEGREE, MOST_MODES = 150_000, 60, 256
_FIRST_THRESHOLD = 1e-7  # a first round below this would be large, and chosen with nothing measured
_FIRST_PROBES, _CHEAP_PROBES, _MOST_PROBES = 64, 384, 1536


@dataclass(frozen=True)
class _Trial:
    """A solved index set, with the share of the variance that it misses at each saved time, and an upper bound."""

    truncation: Truncation
    coefficients: list[Array]
    subspace: Subspace | None
    missing: Array
    bound: Array


def solve_to_tolerance(request: Request, tol: float) -> Outcome:
    return _Search(request, tol).outcome()


class _Search:
    def __init__(self, request: Request, tol: float) -> None:
        self._request = request
        self._budget = ErrorBudget(tol)
        discretisation = request.discretisation
        system, self._beyond = self._pool_of_terms()
        self._kept_terms = system.term_count if request.noises is None else min(request.noises, system.term_count)
        warn_about_noise(discretisation, self._kept_terms)
        self._bases = self._bases_for(system)
        self._full = system
        self._subspace: Subspace | None = None
        self._expected = 100  # coefficients, when a subspace was last looked for
        self._look_for_subspace(Workload(self._expected * len(request.saved_steps), 16.0 * _FIRST_PROBES))
        self._probed, self._room = self._system, 0.85 * available_bytes()
        importance = measure_importance(discretisation, self._probed, self._bases, request.some_nodes())
        self._ranked_nodes = set(request.some_nodes())
        degree = MOST_DEGREE if request.degree is None else request.degree
        self._selection = Selection(system, self._shares(importance), degree)
        laws = [law for found in importance for law in found.laws(discretisation)] if len(system.acting) else []
        design = ProbeDesign([0, Stream.TRUNCATION], self._budget.probe_accuracy, laws)
        whole_noise = partial(NoiseSample.paths, system=self._probed, bases=self._bases)
        self._meter = ErrorMeter(
            discretisation, self._probed, request.saved_steps, [whole_noise], design, request.workers
        )
        cheap = Workload(0.0, 8.0 * _CHEAP_PROBES).seconds(self._probed) < 2.0
        self._meter.add_probes(_CHEAP_PROBES if cheap else _FIRST_PROBES)

    @property
    def _system(self) -> System:
        return self._full if self._subspace is None else self._subspace.system

    @property
    def _row_length(self) -> int:
        return self._request.discretisation.dofs if self._subspace is None else self._system.size

    def _look_for_subspace(self, workload: Workload) -> None:
        request, system = self._request, self._full

        def draw(count: int, seed: int) -> NoisePaths:
            return NoiseSample(request.discretisation, system.term_count, count, [0, Stream.SUBSPACE, seed], []).paths(
                system, self._bases
            )

        tolerance = min(request.reduction.tolerance, self._budget.subspace)
        reduction = replace(request.reduction, tolerance=tolerance)
        self._subspace = find_subspace(system, draw, request.saved_substeps, reduction, workload, request.progress)

    def _reconsider_subspace(self, full: bool) -> None:
        """One that did not pay for a small set may for a large one, or may be the way to fit in memory."""
        count = len(self._selection.indices)
        if self._subspace is None and not self._request.reduction.forced and (full or count > 6 * self._expected):
            self._expected = count
            self._look_for_subspace(Workload(2.0 * count * len(self._request.saved_steps), fits=not full))

    def _shares(self, importance: list[Importance]) -> Array:
        steps = len(self._request.discretisation.grid) - 1
        modes = self._request.modes or max(min(steps, MOST_MODES), self._leading_modes(self._full))
        return np.max([found.by_mode(self._bases, modes) for found in importance], axis=0)[: self._kept_terms]

    def _rank_variables_at(self, step: int) -> None:
        """Importance is measured at a few saved times at first, and then at those that turn out worst."""
        if step not in self._ranked_nodes:
            self._ranked_nodes.add(step)
            self._selection.weigh(
                self._shares(measure_importance(self._request.discretisation, self._probed, self._bases, [step]))
            )

    @staticmethod
    def _leading_modes(system: System) -> int:
        return int(data_variables(system)[:, 1].max(initial=-1)) + 1

    def _bases_for(self, system: System) -> TimeBases:
        return TimeBases(self._request.discretisation, self._request.time_basis, self._leading_modes(system))

    def _pool_of_terms(self) -> tuple[System, float]:
        """The system with all terms that can matter, and the importance of the rest of a series."""
        request, discretisation = self._request, self._request.discretisation
        series = discretisation.assembly.terms
        if not isinstance(series, Series):
            return discretisation.system(len(series)), 0.0
        count = least_terms(discretisation.assembly, request.noises or 0)
        while True:
            system = discretisation.system(count)
            found = measure_importance(discretisation, system, self._bases_for(system), request.some_nodes())
            beyond = max(remaining_share(discretisation.assembly, importance.by_term) for importance in found)
            fits = 64.0 * count * discretisation.assembly.mass.nnz < available_bytes()
            doubt = possible_share(series, count) if count < WARY_UP_TO else 0.0
            if (
                max(beyond, doubt) <= self._budget.series_tail
                or request.noises is not None
                or 2 * count > MOST_TERMS
                or not fits
            ):
                return system, beyond
            count *= 2

    def _index_limit(self) -> int:
        frames = len(self._request.saved_steps)
        fixed = stepping_bytes(0, 0, self._row_length, frames)
        each = stepping_bytes(1, 1, self._row_length, frames) - fixed + index_set_bytes(1, 8)
        require_memory(
            fixed + 2 * each,
            f"Even two coefficients at {frames:,} saved times",
            "Save fewer times, or use a coarser mesh.",
        )
        return int(np.clip((self._room - fixed) / each, 2, MOST_INDICES))

    def _try(self) -> _Trial:
        request, indices = self._request, self._selection.indices.trimmed()
        truncation = Truncation(
            indices, request.saved_steps, self._bases.for_each(indices.variables, request.saved_steps)
        )
        coefficients = expand(self._system, truncation, request.workers, request.progress, self._row_length)
        energies = np.array([squared_norms(self._system, rows) for rows in coefficients])
        rounding, energies[:, 0] = ROUNDING * energies[:, 0], 0.0
        variance = energies.sum(axis=1)
        vectors = self._subspace.vectors if self._subspace and self._probed is self._full else None
        expansion = TruncatedExpansion(truncation, coefficients, self._system.size, vectors)
        while True:
            error = MeanSquare.of(self._meter.measure(request.progress, expansion)[:, 0])
            total = variance + error.value
            self._selection.record((energies / np.where(total > rounding, total, np.inf)[:, None]).max(axis=0))
            missing, bound = (
                np.minimum(missing_fraction(part, variance) * (total > rounding) + self._unmeasured(), 1.0)
                for part in (error.value, error.high)
            )
            undecided = missing.max() <= self._budget.truncation_aim and bound.max() > self._budget.truncation
            if not undecided or self._meter.probes >= _MOST_PROBES:
                return _Trial(truncation, coefficients, self._subspace, missing, bound)
            self._meter.add_probes(self._meter.probes)

    def _unmeasured(self) -> Array:
        """The shares that the probes cannot see: the subspace's error, and the far terms of a series."""
        growth = max(self._selection.growth, 1e-9)
        mean_degree = growth / -math.expm1(-growth)
        unseen = np.full(len(self._request.saved_steps), self._beyond * mean_degree)
        return unseen + self._subspace.errors**2 if self._subspace and self._probed is not self._full else unseen

    def _enlarge(self, threshold: float) -> tuple[float, str | None]:
        """Grow the set. Returns the threshold used, and why this is the last time if it is."""
        selection, limit, reduced = self._selection, self._index_limit(), self._subspace is not None
        threshold, obstacle = selection.enlarge(threshold, 1e-7 * self._budget.truncation, limit)
        if obstacle == "full" and limit < MOST_INDICES:
            obstacle = "memory"
        self._reconsider_subspace(obstacle == "memory")
        if obstacle == "memory" and self._subspace and not reduced:
            return self._enlarge(threshold)
        return threshold, obstacle

    def _search(self) -> tuple[_Trial, str | None]:
        aim, selection = self._budget.truncation_aim, self._selection
        threshold, obstacle = self._enlarge(max(aim / 4, _FIRST_THRESHOLD))
        history: list[tuple[int, float]] = []
        while True:
            trial = self._try()
            size, worst, floor = len(selection.indices), float(trial.missing.max()), float(self._unmeasured().max())
            passed = worst <= aim and trial.bound.max() <= self._budget.truncation
            stalled = worst < 0.5 and any(
                size > 16 * earlier + 1000 and worst > 0.7 * missed for earlier, missed in history
            )
            crowded = obstacle is not None and size >= self._index_limit() / 2
            if passed or stalled or crowded or (floor > aim and worst < 1.3 * floor):
                return trial, obstacle
            history.append((size, worst))
            self._rank_variables_at(int(self._request.saved_steps[trial.bound.argmax()]))
            wanted = (0.75 * max(aim - floor, 0.1 * floor) / max(worst - floor, 1e-300)) ** 1.5
            threshold, obstacle = self._enlarge(
                threshold * (1.0 if selection.held_back else np.clip(wanted, 0.04, 0.5))
            )
            if len(selection.indices) == size:
                return trial, obstacle
            del trial

    def outcome(self) -> Outcome:
        trial, obstacle = self._search()
        series = self._request.discretisation.assembly.term_count is None and self._request.noises is None
        noises = int(trial.truncation.indices.variables[:, 0].max(initial=0)) + 1 if series else self._kept_terms
        warnings = [] if trial.bound.max() <= self._budget.truncation else [self._shortfall(trial, obstacle)]
        return Outcome(trial.truncation, trial.coefficients, trial.subspace, noises, np.sqrt(trial.missing), warnings)

    def _shortfall(self, trial: _Trial, obstacle: str | None) -> str:
        request, worst = self._request, int(trial.bound.argmax())
        limits = [name for name in ("degree", "modes", "noises") if getattr(request, name) is not None]
        if self._beyond > self._budget.series_tail and request.noises is None:
            remedy = f"The series decays too slowly for its first {self._system.term_count:,} terms to do. Raise tol."
        elif obstacle == "memory":
            remedy = "More do not fit in memory. Raise tol, save fewer times, use a coarser mesh, or use march."
        elif limits:
            remedy = f"Raise or leave out {' and '.join(limits)}, or raise tol."
        elif request.time_basis == "cosine":
            remedy = "Cosines converge slowly. Use time_basis='legendre', or raise tol."
        elif obstacle == "full":
            remedy = (
                f"The next set would have over {MOST_INDICES:,}. Raise tol, or use march, which suits strong, rough or "
                "short-lived noise."
            )
        else:
            remedy = "More coefficients no longer help. Take more steps, raise tol, or use march."
        return (
            f"tol={self._budget.tol:g} was not reached: the relative error is {np.sqrt(trial.missing[worst]):.3g} "
            f"(at most {np.sqrt(trial.bound[worst]):.3g}) "
            f"at t = {request.discretisation.grid[request.saved_steps[worst]]:g}, "
            f"with {len(trial.truncation.indices):,} coefficients. {remedy}"
        )
