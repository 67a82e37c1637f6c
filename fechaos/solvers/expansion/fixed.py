"""`solve` with the paper's index set, and a look at how much it misses."""

import math
from functools import partial

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.chaos.tail import above_top_degree
from fechaos.chaos.variables import VariableTable
from fechaos.discrete.coefficients import PARTITION_BYTES, Truncation, expand, squared_norms
from fechaos.discrete.diagnostics import warn_about_problem
from fechaos.discrete.footprint import index_set_bytes, stepping_bytes
from fechaos.discrete.run import Run
from fechaos.discrete.series import least_terms
from fechaos.discrete.time_bases import GridNoises, TimeBases
from fechaos.fem.assembly import Assembly
from fechaos.probes.grids.check_choice import check_for
from fechaos.probes.grids.mean_grid import solve_mean
from fechaos.probes.grids.run_grids import RunGrids, least_steps
from fechaos.probes.meter import ROUNDING, ErrorMeter, ProbeDesign, chaos_sum_of, missing_fraction
from fechaos.probes.sampling import NoiseSample
from fechaos.probes.subspace.reduction import LEAST_RANK, Workload
from fechaos.probes.subspace.search import find_subspace
from fechaos.solvers.expansion.gauge_errors import GaugeErrors
from fechaos.solvers.expansion.model import Stepped, model_of
from fechaos.solvers.findings import Findings, Solved
from fechaos.solvers.settings import Settings
from fechaos.stepping.operators import Operators
from fechaos.support.errors import InputError
from fechaos.support.ram import available_bytes, require_memory
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_WARNING_THRESHOLD = 0.1  # of the variance. Without tol, the few probes can tell no less from nothing.
_QUICK_PROBES = (4, 60)  # a glance, and more only if it raises doubt
_QUICK_ACCURACY = 0.1  # of their series
_TOL_PROBES = (256,)  # give the error to a tenth
_NO_DOUBT = 0.2  # of the threshold: four probes are seldom five times too low
_COPIES_OF_PARTITION = 4  # held at once when only moments are kept
_MODE_BYTES = 32  # for each variable and step: weights and integrals, and their copies
_EXACT_COUNT = 100  # The logarithm of a count up to which it is worth computing exactly.
_LARGEST_LOGARITHM = 600  # of a float


def _count(variables: int, degree: int) -> float:
    """C(variables + degree, degree), without building a number of a million digits."""
    logarithm = math.lgamma(variables + degree + 1) - math.lgamma(variables + 1) - math.lgamma(degree + 1)
    if logarithm < _EXACT_COUNT:
        return float(math.comb(variables + degree, degree))
    return math.exp(min(logarithm, _LARGEST_LOGARITHM))


def _drops_coefficients(settings: Settings) -> bool:
    """Whether that is done as soon as they are stepped. Measuring an error takes them."""
    return settings.keeps_moments and settings.tol is None


class _Footprint:
    """The memory that a full index set needs, for rows of some length."""

    def __init__(self, settings: Settings, degree: int, modes: int, noises: int) -> None:
        self.count = _count(modes * noises, degree)
        self._settings = settings
        self._degree = degree if noises else 0
        self._variables = modes * noises
        leading = settings.discretisation.assembly.first_terms(
            min(noises, settings.discretisation.assembly.term_count or 1)
        )
        self._ordinary = any(term.ordinary and not term.stratonovich for term in leading)
        self._parents = _count(modes * noises, degree - 1) if degree else 0.0
        assembly = settings.discretisation.assembly
        self.count += self._parents * (assembly.start_variables - len(assembly.fleeting)) + len(assembly.fleeting)
        count = f"{self.count:,.0f}" if self.count < 1e15 else f"{self.count:.2g}"
        self._what = f"{count} coefficients (degree={degree}, modes={modes}, noises={noises})"

    def bytes_needed(self, row_length: int, steps: int) -> float:
        stepping = stepping_bytes(self.count, self._parents, row_length, self._settings.frames, self._ordinary)
        if _drops_coefficients(self._settings) and not self._ordinary:
            stepping = min(stepping, _COPIES_OF_PARTITION * PARTITION_BYTES)
        return index_set_bytes(self.count, self._degree) + stepping + _MODE_BYTES * self._variables * steps

    def require(self, row_length: int, steps: int) -> None:
        require_memory(
            self.bytes_needed(row_length, steps),
            f"{self._what} of {row_length:,} numbers each at {self._settings.frames:,} saved times",
            "Lower degree, modes or noises, or save fewer times. tol keeps only the coefficients that matter, "
            "and keep='moments' none.",
        )


def solve_fixed(settings: Settings, degree: int, modes: int) -> Solved:
    """All indices up to `degree` in so many `modes` of each noise, with one basis for the whole run."""
    discretisation = settings.discretisation
    available = discretisation.assembly.term_count
    if available is None and settings.noises is None:
        raise InputError("A Series has no end: with degree and modes, give noises too, or give tol instead.")
    noises = settings.noises if settings.noises is not None else available or 0
    footprint = _Footprint(settings, degree, modes, noises)
    dofs = discretisation.dofs
    footprint.require(min(LEAST_RANK, dofs) if settings.reduction.allowed else dofs, len(settings.grid or ()))
    warn_about_problem(discretisation, noises, settings.grid)

    run = Run.of(discretisation, noises, settings.budget, settings.grid, settings.progress)
    steps = len(run.survey) + (least_steps(modes) if settings.grid is None else 0)
    workload = Workload(steps, footprint.count, fits=footprint.bytes_needed(dofs, steps) <= available_bytes())
    subspace = find_subspace(run, settings.reduction, workload)
    operators = run.full if subspace is None else subspace.operators
    mean = solve_mean(run, subspace)
    check = check_for(run, operators, workload.seconds(operators))
    grid, grid_errors = RunGrids(run, mean, operators, check).for_whole_run(modes)
    row_length = dofs if subspace is None else operators.size
    footprint.require(row_length, len(grid))

    indices = _full_set(degree, modes, noises, discretisation.assembly)
    basis = TimeBases(run.noises_on(grid.times), settings.time_basis).modes(indices.variables)
    truncation = Truncation(indices, grid.steps_before(run.times[1:]), [basis] * settings.frames)
    dropping = _drops_coefficients(settings)
    coefficients = expand(operators.on(grid), truncation, settings.workers, settings.progress, row_length, dropping)
    stepped, missing, at_nodes = Stepped(grid, truncation, coefficients, None), None, None
    if not dropping and available != 0:
        missing, at_nodes = _missing_fractions(settings, run, operators, stepped, grid_errors.faded)
    findings = Findings.of(run, None if settings.tol is None else missing, at_nodes, grid_errors)
    if missing is not None and missing.max() > _threshold(settings):
        findings.warnings.append(
            f"This truncation misses roughly {100 * min(missing.max(), 0.99):.2g} % of the variance at "
            f"t = {run.times[missing.argmax() + 1]:g}. Raise degree, modes or noises (estimate_error tells which), "
            "or give tol alone. Saved times before the end need many more modes than the end does."
        )
    findings.warn_about_nodes(run, "Raise degree, modes or noises, or give tol alone.")
    findings.warn_about_data(run, indices)
    model = model_of(settings, operators, mean.values, [stepped], noises)
    return Solved(model, findings, run, operators, noises, "cosine" if settings.time_basis == "cosine" else "legendre")


def _full_set(degree: int, modes: int, noises: int, assembly: Assembly) -> IndexSet:
    """u is linear in a random start, so each of its lasting variables goes with every index below the top degree."""
    indices, start = IndexSet.full(degree, modes, noises), assembly.start_variables
    if not start or degree == 0:
        return indices
    numbers = len(indices.variables) + np.arange(start)
    lasting = numbers[: start - len(assembly.fleeting)]
    tables: list[Array] = [indices.table, numbers[:, None]]
    for rows in indices.levels[:degree]:
        lower = indices.table[rows, : indices.degrees[rows.start]]
        tables.append(np.column_stack([np.tile(lower, (len(lasting), 1)), np.repeat(lasting, len(lower))]))
    return IndexSet.closure(tables, VariableTable.grid(noises, modes, start))


def _missing_fractions(
    settings: Settings, run: Run, operators: Operators, stepped: Stepped, faded: Array
) -> tuple[Array, Array | None]:
    """The fraction of the variance that is cut at each saved time, in its worst component and at its worst node.

    Without `tol` the first is a rough measure, and there are too few probes for the second.
    """
    solved_in, discretisation = operators, settings.discretisation
    grid, truncation, coefficients = stepped.grid, stepped.truncation, stepped.coefficients
    system = operators.on(grid)
    energies = np.array([squared_norms(system, rows) for rows in coefficients])
    variance = energies[:, :, 1:].sum(axis=2)
    by_degree = np.array([energies[:, :, rows].sum(axis=2) for rows in truncation.indices.levels])
    beyond = above_top_degree(by_degree) if len(system.acting) and len(by_degree) > 2 else 0.0
    expansion = chaos_sum_of(truncation, coefficients, operators.size)
    every = least_terms(discretisation.assembly, operators.term_count)
    if every > operators.term_count:
        # The cut noises were never projected, so these probes are on the full mesh.
        expansion = chaos_sum_of(truncation, coefficients, operators.size, operators.vectors)
        operators = run.with_terms(every).full
        system = operators.on(grid)
    noises = GridNoises(discretisation.noises(every), grid.times, operators.ordinary)
    cut = partial(NoiseSample.paths, operators=operators, bases=TimeBases(noises, settings.time_basis))
    design = ProbeDesign(
        [0, Stream.TRUNCATION], _QUICK_ACCURACY if settings.tol is None else settings.budget.probe_accuracy
    )
    meter = ErrorMeter(noises, system, truncation.saved_steps, [cut], design, settings.workers)
    rounding = ROUNDING * energies.sum(axis=2).max(axis=1, keepdims=True)
    for count in _QUICK_PROBES if settings.tol is None else _TOL_PROBES:
        meter.add_probes(count)
        found = meter.measure(
            settings.progress, expansion, None if settings.tol is None else partial(run.gauges.variances, operators)
        )
        error = found.samples[:, 0].mean(axis=-1)
        missing = missing_fraction(np.maximum(np.where(error > rounding, error, 0.0), beyond), variance).max(axis=1)
        missing[faded] = 0.0
        if missing.max() < _NO_DOUBT * _threshold(settings):
            break
    if settings.tol is None:
        return missing, None
    kept = np.array([run.gauges.variances(solved_in, rows[1:]) for rows in coefficients])
    relevance = (error > rounding) & ~faded[:, None]
    return missing, GaugeErrors.of(run.gauges, kept, found.at_gauges, 1.0 * relevance).at_nodes


def _threshold(settings: Settings) -> float:
    return _WARNING_THRESHOLD if settings.tol is None else settings.budget.truncation
