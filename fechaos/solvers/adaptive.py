"""`solve` with a tolerance: a sparse index set, enlarged until its measured error passes at every saved time."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fechaos.chaos.system import System
from fechaos.checks import Array
from fechaos.fem.terms import Series
from fechaos.resources import available_bytes, require_memory
from fechaos.solvers.bases import TimeBases
from fechaos.solvers.ensemble import Ensemble, data_variables
from fechaos.solvers.expansions import Plan, expand, squared_norms
from fechaos.solvers.footprint import index_set_bytes, stepping_bytes
from fechaos.solvers.importance import measure_importance
from fechaos.solvers.meter import ErrorMeter, missing_share
from fechaos.solvers.physics import warn_about_noise
from fechaos.solvers.request import Outcome, Request
from fechaos.solvers.selection import Selection
from fechaos.solvers.subspace import Workload, find_subspace
from fechaos.solvers.tails import FIRST_TERMS, MOST_TERMS, remaining_share

MOST_INDICES, MOST_DEGREE, MOST_MODES = 150_000, 60, 256
_AIM = 0.55  # of tol², for the estimate itself; its upper bound must be below tol²
_TAIL_AIM = 0.2  # of tol², for the terms of a series that are never assembled
_FIRST_PROBES, _CHEAP_PROBES, _MOST_PROBES = 64, 384, 1536


@dataclass(frozen=True)
class _Trial:
    """A solved index set, with the share of the variance that it misses at each saved time, and an upper bound."""

    plan: Plan
    coefficients: list[Array]
    missing: Array
    bound: Array


def solve_to_tolerance(request: Request, tol: float) -> Outcome:
    return _Search(request, tol).outcome()


class _Search:
    def __init__(self, request: Request, tol: float) -> None:
        self._request, self._tol, run = request, tol, request.run
        system, self._beyond = self._pool_of_terms()
        self._kept_terms = system.term_count if request.noises is None else min(request.noises, system.term_count)
        warn_about_noise(run, self._kept_terms)
        self._bases = self._bases_for(system)
        self._subspace = find_subspace(
            system,
            lambda count, seed: Ensemble(run, system.term_count, count, [0, 4, seed], []).drive(system, self._bases),
            request.stops,
            replace(request.reduction, tolerance=min(request.reduction.tolerance, tol / 4)),
            Workload(100.0 * len(request.nodes), 16.0 * _FIRST_PROBES),
            request.progress,
        )
        self._system = system if self._subspace is None else self._subspace.system
        self._row_length = run.dofs if self._subspace is None else self._system.size
        importance = measure_importance(run, self._system, self._bases, request.some_nodes())
        modes = request.modes or max(min(len(run.grid) - 1, MOST_MODES), self._leading_modes(system))
        shares = np.max([found.by_mode(self._bases, modes) for found in importance], axis=0)[: self._kept_terms]
        self._selection = Selection(self._system, shares, MOST_DEGREE if request.degree is None else request.degree)
        tilts = [tilt for found in importance for tilt in found.tilts(run)] if len(system.acting) else []
        self._meter = ErrorMeter(run, self._system, self._bases, request.nodes, tilts, tol / 20, request.workers)
        cheap = Workload(0.0, 8.0 * _CHEAP_PROBES).seconds(self._system) < 2.0
        self._meter.add_probes(_CHEAP_PROBES if cheap else _FIRST_PROBES)

    @staticmethod
    def _leading_modes(system: System) -> int:
        return int(data_variables(system)[:, 1].max(initial=-1)) + 1

    def _bases_for(self, system: System) -> TimeBases:
        return TimeBases(self._request.run, self._request.time_basis, self._leading_modes(system))

    def _pool_of_terms(self) -> tuple[System, float]:
        """The system with all terms that can matter, and the importance of the rest of a series."""
        request, run = self._request, self._request.run
        series = run.assembly.terms
        if not isinstance(series, Series):
            return run.system(len(series)), 0.0
        used = [term + 1 for index in run.assembly.data_indices for term, _ in index]
        count = max(FIRST_TERMS, 2 * (request.noises or 0), *used)
        while True:
            system = run.system(count)
            found = measure_importance(run, system, self._bases_for(system), request.some_nodes())
            beyond = max(remaining_share(series, importance.by_term) for importance in found)
            fits = 64.0 * count * run.assembly.mass.nnz < available_bytes()
            if beyond <= _TAIL_AIM * self._tol**2 or request.noises is not None or 2 * count > MOST_TERMS or not fits:
                return system, beyond
            count *= 2

    def _index_limit(self) -> int:
        frames = len(self._request.nodes)
        fixed = stepping_bytes(0, 0, self._row_length, frames)
        each = stepping_bytes(1, 1, self._row_length, frames) - fixed + index_set_bytes(1, 8)
        require_memory(
            fixed + (len(self._selection.indices) + 1) * each,
            f"Even the least expansion at {frames:,} saved times",
            "Save fewer times, or use a coarser mesh.",
        )
        return int(min(MOST_INDICES, max((0.85 * available_bytes() - fixed) / each, len(self._selection.indices) + 1)))

    def _try(self) -> _Trial:
        request, indices = self._request, self._selection.indices.trimmed()
        plan = Plan(indices, request.nodes, self._bases.for_each(indices.variables, request.nodes))
        coefficients = expand(self._system, plan, request.workers, request.progress, self._row_length)
        energies = np.array([squared_norms(self._system, rows) for rows in coefficients])
        rounding, energies[:, 0] = 1e-26 * energies[:, 0], 0.0
        variance = energies.sum(axis=1)
        while True:
            error = self._meter.measure(plan, coefficients, request.progress)
            total = variance + error.value
            self._selection.record((energies / np.where(total > rounding, total, np.inf)[:, None]).max(axis=0))
            missing, bound = (
                np.minimum(missing_share(part, variance) * (total > rounding) + self._unmeasured(), 1.0)
                for part in (error.value, error.high)
            )
            undecided = missing.max() <= _AIM * self._tol**2 and bound.max() > self._tol**2
            if not undecided or self._meter.probes >= _MOST_PROBES:
                return _Trial(plan, coefficients, missing, bound)
            self._meter.add_probes(self._meter.probes)

    def _unmeasured(self) -> Array:
        """The shares that the probes cannot see: the subspace's error, and the far terms of a series."""
        growth = max(self._selection.growth, 1e-9)
        mean_degree = growth / -math.expm1(-growth)
        squared = np.zeros(len(self._request.nodes)) if self._subspace is None else self._subspace.errors**2
        return squared + self._beyond * mean_degree

    def outcome(self) -> Outcome:
        aim, limit, selection = _AIM * self._tol**2, self._index_limit(), self._selection
        lowest = 1e-7 * self._tol**2
        threshold, obstacle = selection.enlarge(aim / 4, lowest, limit)
        history: list[tuple[int, float]] = []
        while True:
            trial = self._try()
            size, worst = len(trial.plan.indices), float(trial.missing.max())
            floor = float(self._unmeasured().max())
            if (worst <= aim and trial.bound.max() <= self._tol**2) or obstacle is not None:
                break
            stalled = any(size > 16 * earlier + 1000 and worst > 0.7 * missed for earlier, missed in history)
            if (stalled and worst < 0.5) or (floor > aim and worst < 1.3 * floor):
                break
            history.append((size, worst))
            wanted = (0.75 * max(aim - floor, 0.1 * floor) / max(worst - floor, 1e-300)) ** 1.5
            threshold *= 1.0 if selection.held_back else float(np.clip(wanted, 0.04, 0.5))
            threshold, obstacle = selection.enlarge(threshold, lowest, limit)
            if len(selection.indices) == size:
                break
            if len(selection.indices) < limit / 2:
                obstacle = None
            del trial
        if obstacle == "full" and limit < MOST_INDICES:
            obstacle = "memory"
        series = self._request.run.assembly.term_count is None and self._request.noises is None
        noises = int(trial.plan.indices.variables[:, 0].max(initial=0)) + 1 if series else self._kept_terms
        warnings = [] if trial.bound.max() <= self._tol**2 else [self._shortfall(trial, obstacle)]
        return Outcome(trial.plan, trial.coefficients, self._subspace, noises, np.sqrt(trial.missing), warnings)

    def _shortfall(self, trial: _Trial, obstacle: str | None) -> str:
        request, worst = self._request, int(trial.bound.argmax())
        limits = [name for name in ("degree", "modes", "noises") if getattr(request, name) is not None]
        if self._beyond > _TAIL_AIM * self._tol**2 and request.noises is None:
            remedy = f"The series decays too slowly for its first {self._system.term_count:,} terms to do. Raise tol."
        elif obstacle == "memory":
            remedy = "More do not fit in memory. Raise tol, save fewer times, use a coarser mesh, or use march."
        elif limits:
            remedy = f"Raise or leave out {' and '.join(limits)}, or raise tol."
        elif request.time_basis == "cosine":
            remedy = "Cosines converge slowly. Use time_basis='legendre', or raise tol."
        elif obstacle == "full":
            remedy = (
                f"The search stops at {MOST_INDICES:,}. Raise tol, or use march, which suits strong and rough noise."
            )
        else:
            remedy = "More coefficients no longer help. Take more steps, raise tol, or use march."
        return (
            f"tol={self._tol:g} was not reached: the relative error is {np.sqrt(trial.missing[worst]):.3g} "
            f"(at most {np.sqrt(trial.bound[worst]):.3g}) at t = {request.run.grid[request.nodes[worst]]:g}, "
            f"with {len(trial.plan.indices):,} coefficients. {remedy}"
        )
