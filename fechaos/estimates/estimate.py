"""`estimate_error`: the truncation error of a solution, measured on the full mesh and split by cause."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from fechaos.discrete.coefficients import truncated_sum
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.series import least_terms, remaining_share
from fechaos.discrete.time_bases import TimeBases
from fechaos.fem.problem import Problem, assembly_of
from fechaos.probes.meter import ROUNDING, ErrorMeter, MeanSquare, ProbeDesign, missing_fraction, probe_norms
from fechaos.probes.sampling import NoiseSample, paths_of
from fechaos.probes.sensitivity import measure_importance
from fechaos.results.arguments import saved_position
from fechaos.results.solution import Solution, expansion_of
from fechaos.stepping.pathwise import PROBE_GROUP, NoisePaths, Probes, apply_real
from fechaos.stepping.workers import Workers
from fechaos.support.checks import whole_number
from fechaos.support.errors import InputError
from fechaos.support.progress import Progress
from fechaos.support.streams import Stream
from fechaos.support.threads import Threads
from fechaos.support.types import Array


@dataclass(frozen=True)
class ErrorEstimate:
    """The measured truncation error at one time. It covers neither the mesh nor the time step.

    relative: the root-mean-square error over the root of the total variance.
    interval: a 95 % confidence interval for `relative`.
    mean_square: E‖u − its truncation‖² in L2, the sum of the next three.
    noises: the part from the noises that were cut.
    modes: the part from the modes that were cut, of the other noises.
    degree: the part from all other indices that were cut, and from the subspace.
    """

    t: float
    relative: float
    interval: tuple[float, float]
    mean_square: float
    degree: float
    modes: float
    noises: float
    probes: int

    def __str__(self) -> str:
        causes = ", ".join(
            f"{name} {100 * getattr(self, name) / (self.mean_square or 1.0):.0f} %"
            for name in ("degree", "modes", "noises")
        )
        return (
            f"Truncation error at t = {self.t:g}: {self.relative:.3g} of the standard deviation "
            f"(95 % interval {self.interval[0]:.3g} to {self.interval[1]:.3g}, {self.probes} probes)\n"
            f"  mean square {self.mean_square:.3g}, by cause: {causes}\n"
            "  This does not cover the mesh or the time step. To check those, solve again on a finer mesh and with "
            "twice the steps, and compare."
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
    """Measure what the truncation of `solution`, a result of `solve(problem, ...)`, leaves out at a saved time.

    Each probe is a few deterministic solves on the full mesh, and the interval narrows as 1 / √probes.
    The estimate does not cover the mesh or the time step.
    """
    assembly = assembly_of(problem)
    if not isinstance(solution, Solution):
        raise InputError(
            "estimate_error needs the global expansion that solve returns; march and keep='moments' keep none. "
            "To check a march, repeat it with more windows."
        )
    count, seed = whole_number("probes", probes, 2), whole_number("seed", seed, 0)
    position, report = saved_position(solution.times, t), expansion_of(solution).report
    time = float(solution.times[position])
    if problem.basis.N != solution.basis.N or report.terms != assembly.term_count:
        raise _other_problem("its mesh or its number of terms differs")
    if list(report.noise_names) != [repr(term.noise) for term in assembly.first_terms(len(report.noise_names))]:
        raise _other_problem("its noises differ")
    with Threads(), Progress(progress) as bar:
        estimator = _Estimator(Discretisation(assembly, solution.step_times, report.scheme), solution, position)
        samples = estimator.samples(count, seed, Workers(executor), bar)
    error, variance = MeanSquare.of(samples.sum(axis=0)), np.array(solution.total_variance(t))
    relative, low, high = (
        float(missing_fraction(part, variance) ** 0.5) for part in (error.value, error.low, error.high)
    )
    noises, modes, degree = samples.mean(axis=1).tolist()
    return ErrorEstimate(time, relative, (low, high), float(error.value), degree, modes, noises, samples.shape[1])


def _other_problem(reason: str) -> InputError:
    return InputError(f"The solution is not one of this problem: {reason}. Pass the problem that was solved.")


class _Estimator:
    """Probes with all noises, with the kept noises, and with the kept modes, against the stored expansion."""

    def __init__(self, discretisation: Discretisation, solution: Solution, position: int) -> None:
        self._discretisation = discretisation
        source = expansion_of(solution)
        self._frame = source.frames[position]
        self._indices = source.indices
        self._modes = source.variables.modes[position]
        self._bases = TimeBases(discretisation, source.report.time_basis)
        self._step = int(np.abs(discretisation.grid - solution.times[position]).argmin())
        self._system = discretisation.system(least_terms(discretisation.assembly, source.variables.noises))
        self._kept = np.isin(np.arange(self._system.term_count), self._indices.variables[:, 0])
        silent = NoisePaths(np.zeros((len(discretisation.grid) - 1, self._system.term_count, PROBE_GROUP), complex))
        [values] = Probes(self._system, silent).at([discretisation.steps.before(self._step)], 1.0)
        self._mean = values[:, :1]
        stored = self._frame.mean[discretisation.order]
        if np.abs(self._mean[:, 0] - stored).max() > 1e-6 * np.abs(stored).max():
            raise _other_problem("its mean differs")

    def samples(self, count: int, seed: int, workers: Workers, progress: Progress) -> Array:
        """Weighted squared errors from the noises, the modes and the degree, shape (3, probes)."""
        discretisation = self._discretisation
        system = self._system
        laws = []
        beyond = 1.0
        if self._step and system.term_count:
            importance = measure_importance(discretisation, system, self._bases, [self._step], seed)[0]
            laws = importance.laws(discretisation) if len(system.acting) else []
            cut = importance.by_term[~self._kept].sum()
            if cut > 0:
                beyond += min(remaining_share(discretisation.assembly, importance.by_term) / cut, 1e6)
        cuts = [self._kept_noises, self._kept_modes]
        if not self._kept.all():
            cuts.insert(0, self._whole_noise)
        design = ProbeDesign([seed, Stream.ESTIMATE], 1e-4, laws)
        meter = ErrorMeter(discretisation, system, [self._step], cuts, design, workers)
        meter.add_probes(count)
        samples = np.zeros((3, meter.probes))
        samples[-len(cuts) :] = meter.measure(progress, self._truncated)[0]
        samples[0] *= beyond
        rounding = ROUNDING * probe_norms(system, self._mean)
        return np.where(samples.mean(axis=1, keepdims=True) > rounding, samples, 0.0)

    def _whole_noise(self, sample: NoiseSample) -> NoisePaths:
        return sample.paths(self._system, self._bases)

    def _kept_noises(self, sample: NoiseSample) -> NoisePaths:
        whole = self._whole_noise(sample)
        variables = {pair: value for pair, value in whole.variables.items() if self._kept[pair[0]]}
        return NoisePaths(whole.increments * self._kept[:, None], variables)

    def _kept_modes(self, sample: NoiseSample) -> NoisePaths:
        z = sample.values(self._indices.variables, self._modes)
        return paths_of(self._indices.variables, self._modes, z, self._system.term_count)

    def _truncated(self, sample: NoiseSample, position: int) -> Array:
        z = sample.values(self._indices.variables, self._modes)
        fluctuation = truncated_sum(self._indices, z, self._frame.weights, first_row=1)
        if self._frame.vectors is not None:
            fluctuation = apply_real(self._frame.vectors, fluctuation)
        return self._mean + fluctuation[self._discretisation.order]
