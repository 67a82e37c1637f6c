"""`solve`: a chaos expansion from time 0 for each saved time."""

from concurrent.futures import Executor
from typing import Literal, TypedDict, Unpack, overload

from numpy.typing import ArrayLike

from fechaos.discrete.budget import DEFAULT_TOL, ErrorBudget
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.plan import Method
from fechaos.discrete.series import checked_noises
from fechaos.discrete.time_bases import TIME_BASES
from fechaos.fem.assembly import Assembly
from fechaos.fem.problem import Problem, assembly_of
from fechaos.probes.split import Split
from fechaos.probes.subspace.reduction import Reduction
from fechaos.results.solutions import MomentSolution, Solution
from fechaos.solvers.driver import solved_source
from fechaos.solvers.expansion.adaptive import solve_to_tolerance
from fechaos.solvers.expansion.fixed import solve_fixed
from fechaos.solvers.findings import Solved
from fechaos.solvers.settings import Settings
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
    degree = None if degree is None else whole_number("degree", degree, 0)
    modes = None if modes is None else whole_number("modes", modes, 1)
    tol = None if tol is None else number_between("tol", tol, 0.0, 1.0)
    by_hand = degree is not None and modes is not None
    settings = Settings(
        solver="solve",
        tol=tol if by_hand else tol or DEFAULT_TOL,
        noises=checked_noises(assembly, noises),
        by_hand=by_hand,
        discretisation=Discretisation(assembly, saved, t_end, one_of("scheme", scheme, SCHEMES)),
        grid=None if steps is None else TimeGrid.even(subdivide(saved, t_end, whole_number("steps", steps, 1))[0]),
        degree=degree,
        modes=modes,
        time_basis=one_of("time_basis", time_basis, TIME_BASES),
        reduction=Reduction.of(reduce, 1.0 if by_hand else ErrorBudget(tol or DEFAULT_TOL).subspace),
        workers=Workers(executor),
        progress=Progress(progress),
        keeps_moments=one_of("keep", keep, ("coefficients", "moments")) == "moments",
    )
    if settings.grid is not None:
        _require_room_for_modes(assembly, modes, len(settings.grid))
    source = solved_source(problem, settings, _expand)
    return (MomentSolution if settings.keeps_moments else Solution)(source, problem.triple)


def _expand(settings: Settings, split: Split) -> Solved:
    if split.plan.method is Method.MEAN:
        return solve_fixed(settings, 0, 1)
    if split.plan.method is Method.SEARCH:
        return solve_to_tolerance(settings)
    return solve_fixed(settings, settings.degree or 0, settings.modes or 1)


def _require_room_for_modes(assembly: Assembly, modes: int | None, steps: int) -> None:
    if modes is not None and modes > steps:
        raise InputError(f"modes={modes} is more than the {steps} time steps can hold. Raise steps, or lower modes.")
    last = max((mode for index in assembly.expansion_indices for _, mode in index), default=0)
    if last >= steps:
        raise InputError(f"An Expansion uses mode {last}, which {steps} time steps cannot hold. Raise steps.")
