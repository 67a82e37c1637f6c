"""`estimate_error`: the errors of a solution, measured on the full mesh and split by cause."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from fechaos.discrete.budget import DEFAULT_TOL, ErrorBudget
from fechaos.discrete.coefficients import truncated_sum
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.dominance import Dominance
from fechaos.discrete.plan import Call
from fechaos.discrete.run import Run
from fechaos.discrete.series import least_terms, remaining_share
from fechaos.discrete.time_bases import TimeBases
from fechaos.fem.problem import Problem, assembly_of
from fechaos.probes.grids.check_choice import check_for
from fechaos.probes.grids.mean_grid import measured_mean, solve_mean
from fechaos.probes.grids.run_grids import RunGrids
from fechaos.probes.meter import ROUNDING, ErrorMeter, MeanSquare, ProbeDesign, missing_fraction, probe_norms
from fechaos.probes.ranking import VariableRanking
from fechaos.probes.sampling import ImportanceLaw, NoiseSample, paths_of
from fechaos.probes.sensitivity import sensitivities
from fechaos.probes.split import split_problem
from fechaos.results.base import source_of
from fechaos.results.frames.arguments import saved_position
from fechaos.results.frames.report import Report
from fechaos.results.models.expansion import ExpansionModel
from fechaos.results.solutions import Solution
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.pathwise import PROBE_GROUP, NoisePaths, Probes, apply_real
from fechaos.stepping.workers import Workers
from fechaos.support.checks import whole_number
from fechaos.support.errors import InputError
from fechaos.support.progress import Progress
from fechaos.support.streams import Stream
from fechaos.support.threads import Threads
from fechaos.support.types import Array

_PROBE_ACCURACY = 1e-4  # of their series: far below any error that is worth measuring
_RANKED_MODES = 4  # from which the laws of the importance sampling choose
_SAME_MEAN = 1e-6  # of its size: the same problem on the same grid gives the same mean to rounding
_LARGEST_TAIL = 1e6  # times the assembled terms that were cut. A series that does not decay gets this.


@dataclass(frozen=True)
class ErrorEstimate:
    """The measured errors at one time. They do not cover the mesh.

    Attributes:
        relative: the root-mean-square truncation error over the root of the total variance.
        interval: a 95 % confidence interval for `relative`.
        mean_square: E‖u − its truncation‖² in L2, the sum of the next three.
        noises: the part from the noises that were cut.
        modes: the part from the modes that were cut, of the other noises.
        degree: the part from all other indices that were cut, and from the subspace.
        time_grid: the relative error that the time grid causes in the variance. It is no part of `relative`.
        time_grid_mean: the largest error that it causes in the mean, over the mean's range.
    """

    t: float
    relative: float
    interval: tuple[float, float]
    mean_square: float
    degree: float
    modes: float
    noises: float
    probes: int
    time_grid: float = 0.0
    time_grid_mean: float = 0.0

    def __str__(self) -> str:
        causes = ", ".join(
            f"{name} {100 * getattr(self, name) / (self.mean_square or 1.0):.0f} %"
            for name in ("degree", "modes", "noises")
        )
        return (
            f"Truncation error at t = {self.t:g}: {self.relative:.3g} of the standard deviation "
            f"(95 % interval {self.interval[0]:.3g} to {self.interval[1]:.3g}, {self.probes} probes)\n"
            f"  mean square {self.mean_square:.3g}, by cause: {causes}\n"
            f"Time grid error: {100 * self.time_grid:.2g} % of the variance, "
            f"and {100 * self.time_grid_mean:.2g} % of the mean's range\n"
            "  This does not cover the mesh. To check that, solve again on a finer one, and compare."
        )


def estimate_error(
    problem: Problem,
    solution: Solution,
    t: float | None = None,
    *,
    probes: int = 256,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> ErrorEstimate:
    """Measure the errors of `solution`, a result of `solve(problem, ...)`, at a saved time: by default the last.

    Args:
        probes: each is a few deterministic solves on the full mesh, and the interval narrows as 1 / √probes.
        seed: chooses the probes, which are independent of those that `solve` used.

    `executor` and `progress` are those of `solve`. The estimate does not cover the mesh.

    Examples:
        >>> import skfem, fechaos as fc
        >>> noise = fc.Term(fc.White(), additive=2.0)
        >>> problem = fc.Problem(skfem.MeshLine().refined(2), reaction=-2.0, terms=[noise])
        >>> estimate = fc.estimate_error(problem, fc.solve(problem, 1.0), probes=32)
        >>> bool(estimate.relative < 0.05)
        True
    """
    assembly = assembly_of(problem)
    if not isinstance(solution, Solution):
        raise InputError(
            "estimate_error needs the global expansion that solve returns; march and keep='moments' keep none. "
            "Printing them shows the errors that they measured themselves."
        )
    count = whole_number("probes", probes, 2)
    seed = whole_number("seed", seed, 0)
    source = source_of(solution)
    report, model, fields = source.report, source.model, source.fields
    assert isinstance(model, ExpansionModel)
    position = saved_position(source.times, t)
    if problem.basis.N != solution.basis.N or report.terms != assembly.term_count:
        raise _other_problem("its mesh or its number of terms differs")
    if list(report.noise_names) != [term.name for term in assembly.first_terms(len(report.noise_names))]:
        raise _other_problem("its noises differ")
    with Threads(), Progress(progress) as bar:
        stated = Discretisation(assembly, source.times, model.time_modes.end, report.scheme)
        split = split_problem(stated, Call("solve", report.tol, len(report.noise_names) if fields else None))
        kept = model.time_modes.kept
        if fields is not None and split.owners[:kept] != fields.owners[:kept]:
            raise _other_problem("the modes of its fields differ")
        estimator = _Estimator(split.chaos, model, report, position, seed, bar)
        grid_error, mean_error = estimator.grid_errors()
        samples = estimator.samples(count, Workers(executor))
    variance = np.array(solution.total_variance(t))
    # What was cut from a start or a field counts with the noises that were.
    samples[0] += split.left_out(position, assembly.mass.diagonal(), float(variance))
    if fields is not None and fields.parts and report.errors.grid_variance is not None:
        grid_error = max(grid_error, report.errors.grid_variance[position])  # The parts have no grid but their own.
    error = MeanSquare.of(samples.sum(axis=0))
    relative, low, high = (
        float(missing_fraction(part, variance) ** 0.5) for part in (error.value, error.low, error.high)
    )
    noises, modes, degree = samples.mean(axis=1).tolist()
    time = float(source.times[position])
    return ErrorEstimate(
        time, relative, (low, high), float(error.value), degree, modes, noises, samples.shape[1], grid_error, mean_error
    )


def _other_problem(reason: str) -> InputError:
    return InputError(f"The solution is not one of this problem: {reason}. Pass the problem that was solved.")


class _Estimator:
    """Probes with all noises, with the kept noises, and with the kept modes, against the stored expansion."""

    def __init__(
        self,
        discretisation: Discretisation,
        model: ExpansionModel,
        report: Report,
        position: int,
        seed: int,
        progress: Progress,
    ) -> None:
        variables = model.time_modes
        times = variables.grids[position]
        self._position = position
        self._seed = seed
        self._progress = progress
        self._frame = model.frames[position]
        self._indices = model.indices
        self._modes = variables.modes[position]
        self._order = discretisation.order
        self._grid = TimeGrid.even(times)
        if variables.damped is not None:
            self._grid = TimeGrid(times, self._grid.lengths, variables.damped[position])
        self._step = int(np.abs(times - model.times[position]).argmin())
        count = least_terms(discretisation.assembly, variables.kept)
        budget = ErrorBudget(report.tol or DEFAULT_TOL)
        self._run = Run.of(discretisation, count, budget, self._grid if self._grid.given else None, progress)
        self._operators = self._run.full
        self._system = self._operators.on(self._grid)
        self._check = check_for(self._run, self._operators, seed=seed + 1)
        self._noises = self._run.noises_on(times)
        self._bases = TimeBases(self._noises, "cosine" if report.time_basis == "cosine" else "legendre")
        self._kept = np.isin(np.arange(count), self._indices.variables.sources)
        silent = NoisePaths(np.zeros((len(self._grid), count, PROBE_GROUP), complex))
        [values] = Probes(self._system, silent).at([self._system.steps.before(self._step)], 1.0)
        self._mean = values[:, :1]
        self._checked_when_solved = report.errors.grid_mean is not None

    def grid_errors(self) -> tuple[float, float]:
        """In the variance and in the mean. A stored mean that this problem does not give is refused."""
        if self._position == 0:
            return 0.0, 0.0
        run, position = self._run, self._position - 1
        mean, stored = solve_mean(run, None), self._frame.mean[self._order]
        gap = stored - mean.values[position]
        # Format version 1 sampled data where they are now averaged.
        comparable = self._checked_when_solved or not run.discretisation.mean_histories()
        allowed = _SAME_MEAN * np.abs(stored).max()
        if run.given is None:
            allowed += run.budget.time_grid * mean.ranges[position].max()
        if self._operators.ordinary:  # Its mean is the expansion's, and a wrong one shows as an error.
            self._mean = self._mean + gap[:, None]
        elif comparable and np.abs(gap).max() > allowed:
            raise _other_problem("its mean differs")
        elif not comparable and run.given is not None:
            mean = measured_mean(run, None, [*mean.values[:position], stored, *mean.values[position + 1 :]])
        grids, error = RunGrids(run, mean, self._operators, self._check), 0.0
        if run.given is not None:
            error = grids.given_errors(only=position).variance[position]
        elif self._operators.is_random:
            error = self._check.error_of(self._grid, self._step, self._check.refined(grids.design(position), run.aim))
        return float(error), float(mean.errors[position])

    def samples(self, count: int, workers: Workers) -> Array:
        """Weighted squared errors from the noises, the modes and the degree, shape (3, probes)."""
        laws, beyond = self._laws() if self._step and self._operators.term_count else ([], 0.0)
        cuts = [self._kept_noises, self._kept_modes]
        if not self._kept.all():
            cuts.insert(0, self._whole_noise)
        design = ProbeDesign([self._seed, Stream.ESTIMATE], _PROBE_ACCURACY, laws)
        meter = ErrorMeter(self._noises, self._system, [self._step], cuts, design, workers)
        meter.add_probes(count)
        samples = np.zeros((3, meter.probes))
        *by_cut, together = meter.measure(self._progress, self._truncated).samples[0].sum(axis=1)
        samples[-len(cuts) :] = by_cut
        if self._operators.ordinary:
            # The differences are then not orthogonal, and give only the proportions.
            samples *= together / np.maximum(samples.sum(axis=0), np.finfo(float).tiny)
        samples[0] *= 1 + beyond
        rounding = ROUNDING * probe_norms(self._system, self._mean).sum()
        return np.where(samples.mean(axis=1, keepdims=True) > rounding, samples, 0.0)

    def _laws(self) -> tuple[list[ImportanceLaw], float]:
        """Laws for the importance sampling, and the far terms of a series over the assembled ones that were cut."""
        run = self._run
        functionals = self._check.functionals
        paths = self._check.paths(self._noises)
        [found] = sensitivities(self._operators, self._grid, self._noises, paths, functionals.starts, [self._step])
        ranking = VariableRanking(self._operators, functionals, Dominance.of(run), run.budget, _RANKED_MODES)
        laws = ranking.add(found, TimeBases(self._noises, "auto"), np.ones(len(functionals.groups)), _RANKED_MODES)
        shares = found.term_shares(functionals)
        cut = shares[~self._kept].sum()
        rest = remaining_share(run.discretisation.assembly, shares)
        return laws, min(rest / cut, _LARGEST_TAIL) if cut > 0 else 0.0

    def _whole_noise(self, sample: NoiseSample) -> NoisePaths:
        return sample.paths(self._operators, self._bases)

    def _kept_noises(self, sample: NoiseSample) -> NoisePaths:
        whole = self._whole_noise(sample)
        variables = {
            pair: value for pair, value in whole.variables.items() if pair[0] >= len(self._kept) or self._kept[pair[0]]
        }
        return NoisePaths(whole.increments * self._kept[:, None], variables)

    def _kept_modes(self, sample: NoiseSample) -> NoisePaths:
        z = sample.values(self._indices.variables, self._modes)
        return paths_of(self._indices.variables, self._modes, z, self._operators.term_count)

    def _truncated(self, sample: NoiseSample, position: int) -> Array:
        z = sample.values(self._indices.variables, self._modes)
        fluctuation = truncated_sum(self._indices, z, self._frame.weights, self._operators.ordinary, first_row=1)
        if self._frame.vectors is not None:
            fluctuation = apply_real(self._frame.vectors, fluctuation)
        return self._mean + fluctuation[self._order]
