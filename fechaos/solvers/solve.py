"""`solve`: a chaos expansion from time 0 for each saved time."""

from concurrent.futures import Executor
from functools import partial
from typing import Literal, TypedDict, Unpack, overload

from numpy.typing import ArrayLike

from fechaos.discrete.budget import DEFAULT_TOL, ErrorBudget
from fechaos.discrete.causes import naming_the_cause
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.series import checked_noises
from fechaos.discrete.time_bases import TIME_BASES
from fechaos.fem.assembly import Assembly
from fechaos.fem.problem import Problem, assembly_of
from fechaos.probes.grids.grid_findings import grid_findings
from fechaos.probes.start_cut import with_fitted_start
from fechaos.probes.subspace.reduction import Reduction
from fechaos.results.frames.report import Report
from fechaos.results.moments import MomentSolution
from fechaos.results.sampling.time_modes import Variables
from fechaos.results.solution import Solution
from fechaos.solvers.expansion.adaptive import solve_to_tolerance
from fechaos.solvers.expansion.fixed import solve_fixed
from fechaos.solvers.expansion.settings import Outcome, Settings
from fechaos.solvers.fields.run import FieldRun, refuse_noises
from fechaos.solvers.frames import FrameMaker, first_frame, measured_errors, node_findings
from fechaos.stepping.grid import TimeGrid, subdivide
from fechaos.stepping.saved_times import end_time, saved_times
from fechaos.stepping.scheme import SCHEMES
from fechaos.stepping.workers import Workers
from fechaos.support.checks import number_between, one_of, whole_number
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.progress import Progress
from fechaos.support.threads import Threads


class _Options(TypedDict, total=False):
    steps: int | None
    times: ArrayLike | None
    degree: int | None
    modes: int | None
    noises: int | None
    tol: float | None
    time_basis: str
    scheme: str
    reduce: str | float
    executor: Executor | None
    progress: bool | None


@overload
def solve(
    problem: Problem, t_end: float, *, keep: Literal["coefficients"] = ..., **options: Unpack[_Options]
) -> Solution: ...
@overload
def solve(
    problem: Problem, t_end: float, *, keep: Literal["moments"], **options: Unpack[_Options]
) -> MomentSolution: ...
def solve(
    problem: Problem,
    t_end: float,
    *,
    steps: int | None = None,
    times: ArrayLike | None = None,
    degree: int | None = None,
    modes: int | None = None,
    noises: int | None = None,
    tol: float | None = None,
    time_basis: str = "auto",
    scheme: str = "crank-nicolson",
    reduce: str | float = "auto",
    executor: Executor | None = None,
    keep: str = "coefficients",
    progress: bool | None = None,
) -> Solution | MomentSolution:
    """Solve `problem` on (0, t_end) by a Wiener chaos expansion, and return a `Solution`.

    Args:
        times: the saved times, each hit exactly. By default the end; time 0 is always saved.
        tol: the root-mean-square truncation error over the root of the total variance, at each saved time and for each
            component. The default is 0.05. The time grid may cost tol / 10 of the variance and of the mean's range.
            One node may lack 2 tol² of its own variance. The mesh is not covered.
        steps: by default the time grid is chosen and checked. A number means so many even steps over the whole run,
            with a warning if they are over 1 % off.
        degree, modes, noises: the highest degree of the chaos, the variables of each noise, and the first so many
            terms. `degree` with `modes` keeps every index within them. One of the two alone is a limit for `tol`.
        time_basis: "auto" takes Legendre polynomials where they serve, and else modes adapted to the problem.
            "legendre" and "cosine" insist on those.
        scheme: "crank-nicolson" or "euler".
        reduce: "auto" uses a checked subspace where that pays, False the full mesh, and a number is the subspace's
            tolerance for the variance field.
        executor: a `concurrent.futures.Executor` that parts of the work are sent to.
        keep: "moments" keeps only the mean and the covariance, for coefficients that would not fit in memory.
        progress: None shows a bar on a terminal or in a notebook only.

    The cost is linear in the saved times. It is least for additive noise, and rises steeply with the strength of a
    noise that multiplies u: see `march`. A missed aim gives an `AccuracyWarning`.

    Examples:
        >>> import skfem, fechaos as fc
        >>> noise = fc.Term(fc.White(), additive=2.0)
        >>> problem = fc.Problem(skfem.MeshLine().refined(2), reaction=-2.0, terms=[noise])
        >>> solution = fc.solve(problem, t_end=5.0)
        >>> solution.mean().shape
        (5,)
        >>> print(f"{solution.at(0.5).std():.1f}")
        1.0
    """
    assembly = assembly_of(problem, with_fields=True)
    saved = saved_times(t_end, times)
    t_end = end_time(t_end)
    grid = None if steps is None else TimeGrid.even(subdivide(saved, t_end, whole_number("steps", steps, 1))[0])
    degree = None if degree is None else whole_number("degree", degree, 0)
    modes = None if modes is None else whole_number("modes", modes, 1)
    tol = None if tol is None else number_between("tol", tol, 0.0, 1.0)
    by_hand = degree is not None and modes is not None
    moments_only = one_of("keep", keep, ("coefficients", "moments")) == "moments"
    if moments_only and (not by_hand or tol is not None):
        raise InputError(
            "keep='moments' needs degree and modes, and no tol: measuring an error takes the coefficients."
        )
    budget = ErrorBudget(tol or DEFAULT_TOL)
    if assembly.has_fields:
        refuse_noises(noises)
        options = _Options(steps=steps, times=times, degree=degree, modes=modes, tol=tol, time_basis=time_basis)
        options |= _Options(scheme=scheme, reduce=reduce, executor=executor, progress=progress)
        plain = partial(solve, t_end=t_end, keep=keep, **options)
        return FieldRun(problem, saved, t_end, budget, plain, False, progress, not by_hand).solution()
    if grid is not None:
        _require_room_for_modes(assembly, modes, len(grid))
    with Threads(), Progress(progress) as bar, naming_the_cause(assembly, t_end):
        stated = Discretisation(assembly, saved, t_end, one_of("scheme", scheme, SCHEMES))
        discretisation, start_errors = with_fitted_start(stated, budget)
        settings = Settings(
            discretisation=discretisation,
            start_errors=start_errors,
            grid=grid,
            time_basis=one_of("time_basis", time_basis, TIME_BASES),
            degree=degree,
            modes=modes,
            noises=checked_noises(assembly, noises),
            tol=tol if by_hand else tol or DEFAULT_TOL,
            budget=budget,
            reduction=Reduction.of(reduce, 1.0 if by_hand else budget.subspace),
            moments_only=moments_only,
            workers=Workers(executor),
            progress=bar,
        )
        if degree is not None and modes is not None:
            outcome = solve_fixed(settings, degree, modes)
        elif 0 in (assembly.term_count, settings.noises) and assembly.random_start is None:
            outcome = solve_fixed(settings, 0, 1)
        else:
            outcome = solve_to_tolerance(settings)
        return _solution(problem, settings, outcome)


def _require_room_for_modes(assembly: Assembly, modes: int | None, steps: int) -> None:
    if modes is not None and modes > steps:
        raise InputError(f"modes={modes} is more than the {steps} time steps can hold. Raise steps, or lower modes.")
    last = max((mode for index in assembly.expansion_indices for _, mode in index), default=0)
    if last >= steps:
        raise InputError(f"An Expansion uses mode {last}, which {steps} time steps cannot hold. Raise steps.")


def _solution(problem: Problem, settings: Settings, outcome: Outcome) -> Solution | MomentSolution:
    discretisation = settings.discretisation
    times = discretisation.times
    maker = FrameMaker(discretisation, outcome.operators)
    frames = [first_frame(discretisation, settings.start_errors, outcome.indices)]
    for position, (mean, rows) in enumerate(zip(outcome.means, outcome.coefficients, strict=True)):
        missing = None if outcome.missing is None else outcome.missing[position]
        if outcome.mean_shifts:
            mean = mean + outcome.operators.on_mesh(outcome.mean_shifts[position])
        frames.append(maker.frame(mean, times[position + 1], rows[1:], missing))
    report = _report(settings, outcome)
    if settings.moments_only:
        return MomentSolution(problem.basis, times, frames, report, problem.triple)
    grids = [outcome.grids[0], *outcome.grids]
    variables = Variables(
        grids=[grid.times for grid in grids],
        modes=[outcome.modes[0], *outcome.modes],
        noises=discretisation.noises(outcome.noises),
        kept=outcome.noises,
        t_end=discretisation.t_end,
        damped=None if settings.grid is not None else [grid.damped for grid in grids],
    )
    return Solution(problem.basis, times, frames, outcome.indices, variables, report, problem.triple)


def _report(settings: Settings, outcome: Outcome) -> Report:
    """Also raises the run's warnings."""
    assembly, start = settings.discretisation.assembly, settings.start_errors
    warnings, notes = grid_findings(outcome.run, outcome.grid_errors, "Leave steps out to have it chosen.")
    warnings += outcome.warnings
    if outcome.node_errors is not None:
        line, at_nodes = node_findings(outcome.node_errors, start, outcome.run, outcome.node_remedy)
        notes.insert(0, line)
        warnings = warnings or at_nodes  # Any other warning has named the cause.
    if start is not None:
        warnings += start.warnings(outcome.run.times, settings.budget)
    if left_out := sorted(index for index in assembly.data_indices if outcome.indices.position(index) is None):
        warnings.append(
            f"The truncation leaves out the index {list(left_out[0])}, for which the data have a coefficient. "
            "Raise degree, modes or noises."
        )
    for message in warnings:
        warn_accuracy(message)
    plain_basis = "legendre" if settings.time_basis == "auto" else settings.time_basis
    return Report(
        scheme=settings.discretisation.scheme,
        time_basis="adapted" if outcome.adapted else plain_basis,
        terms=assembly.term_count,
        noise_names=[repr(noise) for noise in settings.discretisation.noises(outcome.noises)],
        rank=None if outcome.operators.vectors is None else outcome.operators.size,
        tol=settings.tol,
        errors=measured_errors(outcome.grid_errors, outcome.truncation_errors, start),
        notes=notes + warnings,
        gaussian=outcome.run.is_gaussian,
    )
