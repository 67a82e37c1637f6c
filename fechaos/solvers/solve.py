"""`solve`: a chaos expansion from time 0 for each saved time."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Literal, TypedDict, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from fechaos.chaos.variables import START
from fechaos.discrete.budget import DEFAULT_TOL
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.plan import Call, Method
from fechaos.discrete.series import checked_noises
from fechaos.discrete.time_bases import TIME_BASES
from fechaos.fem.assembly import Assembly
from fechaos.fem.problem import Problem, assembly_of
from fechaos.probes.grids.grid_findings import grid_findings
from fechaos.probes.split import Split
from fechaos.probes.subspace.reduction import Reduction
from fechaos.results.frames.frame import Frame
from fechaos.results.models.expansion import ExpansionModel
from fechaos.results.models.model import Model
from fechaos.results.sampling.time_modes import TimeModes
from fechaos.results.solutions import MomentSolution, Solution
from fechaos.solvers.driver import solved_source
from fechaos.solvers.expansion.adaptive import solve_to_tolerance
from fechaos.solvers.expansion.fixed import solve_fixed
from fechaos.solvers.expansion.settings import Outcome, Settings
from fechaos.solvers.findings import Findings, Solved
from fechaos.solvers.frames import FrameMaker, first_frame
from fechaos.stepping.grid import TimeGrid, subdivide
from fechaos.stepping.saved_times import end_time, saved_times
from fechaos.stepping.scheme import SCHEMES
from fechaos.stepping.workers import Workers
from fechaos.support.checks import number_between, one_of, whole_number
from fechaos.support.errors import InputError
from fechaos.support.progress import Progress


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
        keep: "moments" keeps only the mean and the covariance. With `degree` and `modes` and no `tol`, the coefficients
            are never all held, so they need not fit in memory.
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
    assembly = assembly_of(problem)
    saved = saved_times(t_end, times)
    t_end = end_time(t_end)
    grid = None if steps is None else TimeGrid.even(subdivide(saved, t_end, whole_number("steps", steps, 1))[0])
    degree = None if degree is None else whole_number("degree", degree, 0)
    modes = None if modes is None else whole_number("modes", modes, 1)
    tol = None if tol is None else number_between("tol", tol, 0.0, 1.0)
    by_hand = degree is not None and modes is not None
    call = Call("solve", tol if by_hand else tol or DEFAULT_TOL, checked_noises(assembly, noises), by_hand)
    keeps_moments = one_of("keep", keep, ("coefficients", "moments")) == "moments"
    stated = Discretisation(assembly, saved, t_end, one_of("scheme", scheme, SCHEMES))
    time_basis = one_of("time_basis", time_basis, TIME_BASES)
    reduction, workers = Reduction.of(reduce, 1.0 if by_hand else call.budget.subspace), Workers(executor)
    if grid is not None:
        _require_room_for_modes(assembly, modes, len(grid))

    def expand(split: Split, bar: Progress) -> Solved:
        settings = Settings(
            discretisation=split.chaos,
            grid=grid,
            time_basis=time_basis,
            degree=degree,
            modes=modes,
            noises=split.noises,
            tol=call.tol,
            budget=call.budget,
            reduction=reduction,
            moments_only=keeps_moments and call.tol is None,  # Measuring an error takes the coefficients.
            workers=workers,
            progress=bar,
        )
        if split.plan.method is Method.SEARCH:
            outcome = solve_to_tolerance(settings)
        elif split.plan.method is Method.MEAN or degree is None or modes is None:
            outcome = solve_fixed(settings, 0, 1)
        else:
            outcome = solve_fixed(settings, degree, modes)
        model = _model(split, settings, outcome, keeps_moments)
        basis = "adapted" if outcome.adapted else "legendre" if time_basis == "auto" else time_basis
        return Solved(model, _findings(outcome), outcome.run, outcome.operators, outcome.noises, basis)

    source = solved_source(problem, stated, call, expand, progress)
    return (MomentSolution if keeps_moments else Solution)(source, problem.triple)


def _require_room_for_modes(assembly: Assembly, modes: int | None, steps: int) -> None:
    if modes is not None and modes > steps:
        raise InputError(f"modes={modes} is more than the {steps} time steps can hold. Raise steps, or lower modes.")
    last = max((mode for index in assembly.expansion_indices for _, mode in index), default=0)
    if last >= steps:
        raise InputError(f"An Expansion uses mode {last}, which {steps} time steps cannot hold. Raise steps.")


def _model(split: Split, settings: Settings, outcome: Outcome, keeps_moments: bool) -> Model:
    discretisation, times = settings.discretisation, settings.discretisation.times
    maker = FrameMaker(discretisation, outcome.operators)
    frames = [first_frame(discretisation, split.start, outcome.indices)]
    for position, (mean, rows) in enumerate(zip(outcome.means, outcome.coefficients, strict=True)):
        missing = None if outcome.missing is None else outcome.missing[position]
        if outcome.mean_shifts:
            mean = mean + outcome.operators.on_mesh(outcome.mean_shifts[position])
        frames.append(maker.frame(mean, times[position + 1], rows[1:], missing))
    if keeps_moments:
        return Model(times, [_compacted(frame) for frame in frames])
    grids = [outcome.grids[0], *outcome.grids]
    time_modes = TimeModes(
        grids=[grid.times for grid in grids],
        modes=[outcome.modes[0], *outcome.modes],
        noises=discretisation.noises(outcome.noises),
        kept=outcome.noises,
        t_end=discretisation.t_end,
        damped=None if settings.grid is not None else [grid.damped for grid in grids],
    )
    return ExpansionModel(times, frames, outcome.indices, time_modes)


def _compacted(frame: Frame) -> Frame:
    """With the same covariance, in no more rows than columns."""
    weights = frame.weights
    return (
        replace(frame, weights=np.asarray(np.linalg.qr(weights, mode="r")))
        if len(weights) > weights.shape[1]
        else frame
    )


def _findings(outcome: Outcome) -> Findings:
    run = outcome.run
    findings = Findings.of(outcome.truncation, outcome.node_errors, outcome.grid_errors)
    findings.warnings, findings.notes = grid_findings(run, outcome.grid_errors, "Leave steps out to have it chosen.")
    findings.warnings += outcome.warnings
    findings.warn_about_nodes(run, outcome.node_remedy)
    data_indices = run.discretisation.assembly.data_indices
    if left_out := sorted(index for index in data_indices if outcome.indices.position(index) is None):
        is_start = left_out[0][0][0] == START
        what = (
            "the random start" if is_start else f"the index {list(left_out[0])}, for which the data have a coefficient"
        )
        findings.warnings.append(f"The truncation leaves out {what}. Raise degree, modes or noises.")
    return findings
