"""`solve` with the paper's index set, and a look at how much it misses."""

import math
from functools import partial

import numpy as np

from fechaos.chaos.indices import IndexSet, variable_grid
from fechaos.discrete.budget import ErrorBudget
from fechaos.discrete.coefficients import SHARE_BYTES, Truncation, expand, squared_norms
from fechaos.discrete.diagnostics import warn_about_noise
from fechaos.discrete.footprint import index_set_bytes, stepping_bytes
from fechaos.discrete.series import least_terms
from fechaos.discrete.time_bases import TimeBases
from fechaos.probes.chaos_sum import TruncatedExpansion
from fechaos.probes.losses import above_top_degree
from fechaos.probes.meter import ROUNDING, ErrorMeter, ProbeDesign, missing_fraction
from fechaos.probes.sampling import NoiseSample, paths_of
from fechaos.probes.subspace import LEAST_RANK, Subspace, Workload, find_subspace
from fechaos.solvers.expansion.request import Outcome, Request
from fechaos.stepping.pathwise import NoisePaths, complex_normals
from fechaos.stepping.system import System
from fechaos.support.errors import InputError
from fechaos.support.ram import available_bytes, require_memory
from fechaos.support.streams import Stream
from fechaos.support.types import Array

PLAINLY_MISSING = 0.1  # share of the variance


def _count(variables: int, degree: int) -> float:
    """C(variables + degree, degree), without building a number of a million digits."""
    logarithm = math.lgamma(variables + degree + 1) - math.lgamma(variables + 1) - math.lgamma(degree + 1)
    return float(math.comb(variables + degree, degree)) if logarithm < 100 else math.exp(min(logarithm, 600))


class _Memory:
    """The memory that an index set needs, for rows of some length."""

    def __init__(self, request: Request, degree: int, modes: int, noises: int) -> None:
        self._request, self._degree = request, degree if noises else 0
        self._variables = modes * noises
        self.count = _count(modes * noises, degree)
        self._parents = _count(modes * noises, degree - 1) if degree else 0.0
        self._what = f"{self.count:,.0f}" if self.count < 1e15 else f"{self.count:.2g}"
        self._what += f" coefficients (degree={degree}, modes={modes}, noises={noises})"

    def needed(self, row_length: int) -> float:
        frames = len(self._request.saved_steps)
        stepping = stepping_bytes(self.count, self._parents, row_length, frames)
        if self._request.moments_only:
            stepping = min(stepping, 4.0 * SHARE_BYTES)
        return (
            index_set_bytes(self.count, self._degree)
            + stepping
            + 32.0 * self._variables * len(self._request.discretisation.grid)
        )

    def require(self, row_length: int) -> None:
        require_memory(
            self.needed(row_length),
            f"{self._what} of {row_length:,} numbers each at {len(self._request.saved_steps):,} saved times",
            "Lower degree, modes or noises, or save fewer times. tol keeps only the coefficients that matter, "
            "and keep='moments' none.",
        )


def solve_fixed(request: Request, degree: int, modes: int) -> Outcome:
    discretisation, available = request.discretisation, request.discretisation.assembly.term_count
    if available is None and request.noises is None:
        raise InputError("A Series has no end: with degree and modes, give noises too, or give tol instead.")
    noises = request.noises if request.noises is not None else available or 0
    memory = _Memory(request, degree, modes, noises)
    memory.require(min(LEAST_RANK, discretisation.dofs) if request.reduction.allowed else discretisation.dofs)
    warn_about_noise(discretisation, noises)
    system, bases = discretisation.system(noises), TimeBases(discretisation, request.time_basis)
    variables = variable_grid(noises, modes)
    basis = bases.modes(variables)

    def draw(count: int, seed: int) -> NoisePaths:
        return paths_of(
            variables,
            basis,
            complex_normals(np.random.default_rng([0, Stream.SUBSPACE_BY_HAND, seed]), len(variables), count),
            noises,
        )

    workload = Workload(memory.count, fits=memory.needed(discretisation.dofs) <= available_bytes())
    subspace = find_subspace(system, draw, request.saved_substeps, request.reduction, workload, request.progress)
    system = system if subspace is None else subspace.system
    row_length = discretisation.dofs if subspace is None else system.size
    memory.require(row_length)
    truncation = Truncation(
        IndexSet.full(degree, modes, noises), request.saved_steps, [basis] * len(request.saved_steps)
    )
    coefficients = expand(system, truncation, request.workers, request.progress, row_length, request.moments_only)
    if request.moments_only or (noises == 0 and available == 0):
        return Outcome(truncation, coefficients, subspace, noises)
    missing = _missing_shares(request, system, subspace, bases, truncation, coefficients)
    errors = None if request.tol is None else np.sqrt(missing)
    return Outcome(truncation, coefficients, subspace, noises, errors, _warnings(request, missing))


def _missing_shares(
    request: Request,
    system: System,
    subspace: Subspace | None,
    bases: TimeBases,
    truncation: Truncation,
    coefficients: list[Array],
) -> Array:
    """A rough measure of the share of the variance that is cut: a few probes, and more if they raise doubt."""
    discretisation, kept = request.discretisation, system.term_count
    energies = np.array([squared_norms(system, rows) for rows in coefficients])
    variance = energies[:, 1:].sum(axis=1)
    by_degree = np.array([energies[:, rows].sum(axis=1) for rows in truncation.indices.levels])
    beyond = above_top_degree(by_degree) if len(system.acting) and len(by_degree) > 2 else 0.0
    every = least_terms(discretisation.assembly, kept)
    if every > kept:
        system = discretisation.system(every)
    lifted = subspace.vectors if subspace is not None and every > kept else None
    design = ProbeDesign(
        [0, Stream.TRUNCATION], 0.1 if request.tol is None else ErrorBudget(request.tol).probe_accuracy
    )
    whole_noise = partial(NoiseSample.paths, system=system, bases=bases)
    meter = ErrorMeter(discretisation, system, request.saved_steps, [whole_noise], design, request.workers)
    expansion = TruncatedExpansion(truncation, coefficients, system.size if lifted is None else lifted.shape[1], lifted)
    limit = PLAINLY_MISSING if request.tol is None else request.tol**2
    for count in (4, 60) if request.tol is None else (256,):
        meter.add_probes(count)
        error = meter.measure(request.progress, expansion)[:, 0].mean(axis=1)
        missing = missing_fraction(np.maximum(error * (error > ROUNDING * energies[:, 0]), beyond), variance)
        if missing.max() < limit / 5:
            break
    return missing


def _warnings(request: Request, missing: Array) -> list[str]:
    worst = int(missing.argmax())
    if missing[worst] <= (PLAINLY_MISSING if request.tol is None else request.tol**2):
        return []
    return [
        f"This truncation misses roughly {100 * min(missing[worst], 0.99):.2g} % of the variance at "
        f"t = {request.discretisation.grid[request.saved_steps[worst]]:g}. "
        "Raise degree, modes or noises (estimate_error tells "
        "which), or give tol alone. Saved times before the end need many more modes than the end does."
    ]
