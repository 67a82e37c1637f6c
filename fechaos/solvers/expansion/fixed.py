"""`solve` with the paper's index set, and a look at how much it misses."""

import math

import numpy as np

from fechaos.chaos.indices import IndexSet, variable_grid
from fechaos.discrete.coefficients import SHARE_BYTES, Plan, expand, squared_norms
from fechaos.discrete.diagnostics import warn_about_noise
from fechaos.discrete.footprint import index_set_bytes, stepping_bytes
from fechaos.discrete.series import least_terms
from fechaos.discrete.time_bases import TimeBases
from fechaos.probes.losses import above_top_degree
from fechaos.probes.meter import ROUNDING, ErrorMeter, missing_share
from fechaos.probes.sampling import drive_of
from fechaos.probes.subspace import LEAST_RANK, Subspace, Workload, find_subspace
from fechaos.solvers.expansion.request import Outcome, Request
from fechaos.stepping.pathwise import Drive, complex_normals
from fechaos.stepping.system import System
from fechaos.support.errors import InputError
from fechaos.support.ram import available_bytes, require_memory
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
        frames = len(self._request.nodes)
        stepping = stepping_bytes(self.count, self._parents, row_length, frames)
        if self._request.moments_only:
            stepping = min(stepping, 4.0 * SHARE_BYTES)
        return (
            index_set_bytes(self.count, self._degree) + stepping + 32.0 * self._variables * len(self._request.run.grid)
        )

    def require(self, row_length: int) -> None:
        require_memory(
            self.needed(row_length),
            f"{self._what} of {row_length:,} numbers each at {len(self._request.nodes):,} saved times",
            "Lower degree, modes or noises, or save fewer times. tol keeps only the coefficients that matter, "
            "and keep='moments' none.",
        )


def solve_fixed(request: Request, degree: int, modes: int) -> Outcome:
    run, available = request.run, request.run.assembly.term_count
    if available is None and request.noises is None:
        raise InputError("A Series has no end: with degree and modes, give noises too, or give tol instead.")
    noises = request.noises if request.noises is not None else available or 0
    memory = _Memory(request, degree, modes, noises)
    memory.require(min(LEAST_RANK, run.dofs) if request.reduction.allowed else run.dofs)
    warn_about_noise(run, noises)
    system, bases = run.system(noises), TimeBases(run, request.time_basis)
    variables = variable_grid(noises, modes)
    basis = bases.basis(variables)

    def draw(count: int, seed: int) -> Drive:
        return drive_of(
            variables, basis, complex_normals(np.random.default_rng([0, 5, seed]), len(variables), count), noises
        )

    workload = Workload(memory.count, fits=memory.needed(run.dofs) <= available_bytes())
    subspace = find_subspace(system, draw, request.stops, request.reduction, workload, request.progress)
    system = system if subspace is None else subspace.system
    row_length = run.dofs if subspace is None else system.size
    memory.require(row_length)
    plan = Plan(IndexSet.full(degree, modes, noises), request.nodes, [basis] * len(request.nodes))
    coefficients = expand(system, plan, request.workers, request.progress, row_length, request.moments_only)
    if request.moments_only or (noises == 0 and available == 0):
        return Outcome(plan, coefficients, subspace, noises)
    missing = _missing_shares(request, system, subspace, bases, plan, coefficients)
    errors = None if request.tol is None else np.sqrt(missing)
    return Outcome(plan, coefficients, subspace, noises, errors, _warnings(request, missing))


def _missing_shares(
    request: Request, system: System, subspace: Subspace | None, bases: TimeBases, plan: Plan, coefficients: list[Array]
) -> Array:
    """A rough measure of the share of the variance that is cut: a few probes, and more if they raise doubt."""
    run, kept = request.run, system.term_count
    energies = np.array([squared_norms(system, rows) for rows in coefficients])
    variance = energies[:, 1:].sum(axis=1)
    by_degree = np.array([energies[:, rows].sum(axis=1) for rows in plan.indices.levels])
    beyond = above_top_degree(by_degree) if len(system.acting) and len(by_degree) > 2 else 0.0
    every = least_terms(run.assembly, kept)
    if every > kept:
        system = run.system(every)
    lifted = subspace.vectors if subspace is not None and every > kept else None
    meter = ErrorMeter(
        run, system, bases, request.nodes, [], 0.1 if request.tol is None else request.tol / 20, request.workers
    )
    limit = PLAINLY_MISSING if request.tol is None else request.tol**2
    for count in (4, 60) if request.tol is None else (256,):
        meter.add_probes(count)
        error = meter.measure(plan, coefficients, request.progress, lifted).value
        missing = missing_share(np.maximum(error * (error > ROUNDING * energies[:, 0]), beyond), variance)
        if missing.max() < limit / 5:
            break
    return missing


def _warnings(request: Request, missing: Array) -> list[str]:
    worst = int(missing.argmax())
    if missing[worst] <= (PLAINLY_MISSING if request.tol is None else request.tol**2):
        return []
    return [
        f"This truncation misses roughly {100 * min(missing[worst], 0.99):.2g} % of the variance at "
        f"t = {request.run.grid[request.nodes[worst]]:g}. Raise degree, modes or noises (estimate_error tells "
        "which), or give tol alone. Saved times before the end need many more modes than the end does."
    ]
