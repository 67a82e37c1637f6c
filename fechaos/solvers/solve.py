"""`solve`: one chaos expansion from time 0."""

from concurrent.futures import Executor
from typing import Any

from fechaos.discrete.budget import DEFAULT_TOL
from fechaos.discrete.diagnostics import warn_about_drift
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.series import checked_noises
from fechaos.discrete.time_bases import TIME_BASES
from fechaos.fem.problem import Problem, assembly_of
from fechaos.probes.subspace import Reduction
from fechaos.results.frame import Frame
from fechaos.results.moments import MomentSolution
from fechaos.results.report import Report
from fechaos.results.solution import Solution
from fechaos.results.variables import Variables
from fechaos.solvers.expansion.adaptive import solve_to_tolerance
from fechaos.solvers.expansion.fixed import solve_fixed
from fechaos.solvers.expansion.request import Outcome, Request
from fechaos.solvers.start import first_frame
from fechaos.stepping.grid import saved_times, subdivide
from fechaos.stepping.scheme import SCHEMES
from fechaos.stepping.workers import Workers
from fechaos.support.checks import number_between, one_of, whole_number
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.progress import Progress
from fechaos.support.threads import Threads
from fechaos.support.types import Array


def solve(
    problem: Problem,
    t_end: float,
    *,
    steps: int = 100,
    times: Any = None,
    degree: int | None = None,
    modes: int | None = None,
    noises: int | None = None,
    tol: float | None = None,
    time_basis: str = "legendre",
    scheme: str = "crank-nicolson",
    reduce: str | float = "auto",
    executor: Executor | None = None,
    keep: str = "coefficients",
    progress: bool | None = None,
) -> Solution:
    """Solve `problem` on (0, t_end) by a Wiener chaos expansion, and return a `Solution`.

    steps: time steps over the whole run; more only if there are more saved times than that.
    times: the saved times, each hit exactly. By default the end; time 0 is always saved.
    degree, modes, noises: the truncation N, n and r. `degree` with `modes` gives the full set of
        C(n r + N, N) indices. One of them alone is a limit for `tol`.
    tol: the root-mean-square truncation error over the root of the total variance, at each saved time.
        The default is 0.05. It does not cover the mesh or the time step.
    time_basis: "legendre" or "cosine".
    scheme: "crank-nicolson" or "euler".
    reduce: "auto" uses a checked subspace where that pays, False the full mesh, and a number is the subspace's
        tolerance for the variance field.
    executor: a `concurrent.futures.Executor` that shares of the work are sent to.
    keep: "moments" keeps only the mean and the covariance, for coefficients that would not fit in memory.
    progress: None shows a bar on a terminal or in a notebook only.
    """
    assembly, saved = assembly_of(problem), saved_times(t_end, times)
    grid, saved_steps = subdivide(saved, float(t_end), whole_number("steps", steps, 1))
    degree = None if degree is None else whole_number("degree", degree, 0)
    modes = None if modes is None else whole_number("modes", modes, 1)
    tol = None if tol is None else number_between("tol", tol, 0.0, 1.0)
    by_hand = degree is not None and modes is not None
    moments_only = one_of("keep", keep, ("coefficients", "moments")) == "moments"
    if moments_only and (not by_hand or tol is not None):
        raise InputError(
            "keep='moments' needs degree and modes, and no tol: measuring an error takes the coefficients."
        )
    if modes is not None and modes > len(grid) - 1:
        raise InputError(
            f"modes={modes} is more than the {len(grid) - 1} time steps can hold. Raise steps, or lower modes."
        )
    if (last := max((mode for index in assembly.data_indices for _, mode in index), default=0)) >= len(grid) - 1:
        raise InputError(f"An Expansion uses mode {last}, which {len(grid) - 1} time steps cannot hold. Raise steps.")
    with Threads(), Progress(progress) as bar:
        request = Request(
            Discretisation(assembly, grid, one_of("scheme", scheme, SCHEMES)),
            saved_steps[1:],
            one_of("time_basis", time_basis, TIME_BASES),
            degree,
            modes,
            checked_noises(assembly, noises),
            tol if by_hand else tol or DEFAULT_TOL,
            Reduction.of(reduce),
            moments_only,
            Workers(executor),
            bar,
        )
        warn_about_drift(request.discretisation)
        if degree is not None and modes is not None:
            outcome = solve_fixed(request, degree, modes)
        elif assembly.term_count == 0 or request.noises == 0:
            outcome = solve_fixed(request, 0, 1)
        else:
            outcome = solve_to_tolerance(request, tol or DEFAULT_TOL)
    if left_out := sorted(
        index for index in assembly.data_indices if outcome.truncation.indices.position(index) is None
    ):
        outcome.warnings.append(
            f"The truncation leaves out the index {list(left_out[0])}, for which an Expansion has data. "
            "Raise degree, modes or noises."
        )
    for message in outcome.warnings:
        warn_accuracy(message)
    return _solution(problem, saved, steps, request, outcome)


def _solution(problem: Problem, times: Array, steps: int, request: Request, outcome: Outcome) -> Any:
    discretisation, subspace, truncation = request.discretisation, outcome.subspace, outcome.truncation
    frames = [first_frame(discretisation, truncation.indices)]
    vectors = None if subspace is None else discretisation.whole_vectors(subspace.vectors)
    for position, (t, rows) in enumerate(zip(times[1:], outcome.coefficients, strict=True)):
        if subspace is None:
            frames.append(
                Frame(
                    discretisation.whole_mean(rows[0, : len(discretisation.order)], t),
                    discretisation.spread_rows(rows[1:]),
                )
            )
        else:
            frames.append(Frame(discretisation.whole_mean(subspace.means[position], t), rows[1:], vectors))
    report = Report(
        discretisation.scheme,
        request.time_basis,
        discretisation.assembly.term_count,
        [repr(term.noise) for term in discretisation.assembly.first_terms(outcome.noises)],
        None if subspace is None else subspace.system.size,
        request.tol,
        None if outcome.errors is None else [0.0, *outcome.errors.tolist()],
        outcome.warnings,
    )
    if request.moments_only:
        return MomentSolution(problem.basis, times, frames, report, problem.triple)
    variables = Variables(discretisation.grid, steps, outcome.noises, [truncation.modes[0], *truncation.modes])
    return Solution(problem.basis, times, frames, truncation.indices, variables, report, problem.triple)
