"""`march`: window by window, with the memory of the noise kept."""

import math
import os
from concurrent.futures import Executor
from functools import partial

from numpy.typing import ArrayLike

from fechaos.discrete.budget import DEFAULT_TOL, ErrorBudget
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.plan import GAUSSIAN_ROUTES
from fechaos.discrete.series import checked_noises, least_terms
from fechaos.discrete.time_bases import TIME_BASES
from fechaos.fem.assembly import Assembly
from fechaos.fem.problem import Problem, assembly_of
from fechaos.io.paraview.series import SeriesWriter
from fechaos.noise.processes import is_white
from fechaos.probes.series_cut import cut_series
from fechaos.probes.split import Split
from fechaos.probes.subspace.reduction import Reduction
from fechaos.results.solutions import MarchedSolution
from fechaos.solvers.driver import solved_source
from fechaos.solvers.findings import Solved
from fechaos.solvers.marching.whole_march import March
from fechaos.solvers.settings import MarchSettings
from fechaos.stepping.grid import TimeGrid, subdivide, window_edges
from fechaos.stepping.saved_times import end_time, saved_times
from fechaos.stepping.scheme import SCHEMES
from fechaos.stepping.workers import Workers
from fechaos.support.checks import number_between, one_of, whole_number
from fechaos.support.errors import InputError
from fechaos.support.progress import Progress

_STEPS_A_WINDOW = 8  # at least, in each of a user's windows: a step costs far less than a window
_LEAST_STEPS = 256  # over the run
_MOST_MODES = 64  # Beyond these two, halving the windows is always the cheaper way.
_HIGHEST_DEGREE = 40


def march(
    problem: Problem,
    t_end: float,
    *,
    windows: int | None = None,
    steps: int | None = None,
    times: ArrayLike | None = None,
    degree: int | None = None,
    modes: int = 2,
    noises: int | None = None,
    tol: float | None = None,
    memory: int | str = "auto",
    time_basis: str = "auto",
    scheme: str = "crank-nicolson",
    reduce: str | float = "auto",
    executor: Executor | None = None,
    export: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> MarchedSolution:
    """Solve `problem` on (0, t_end) with a new expansion in each window: the way to follow strong noise for long.

    Args:
        times: the saved times. By default the end, or with `windows` the end of each of those.
        tol: as in `solve`. It also sets how much the windows' degree, memory and compression may lose.
        windows: by default they are chosen and checked. A number means that none is longer than t_end / windows;
            shorter ones are added where they are needed, unless `steps` is given too.
        steps: so many even steps over the whole run, with a warning if they or their windows are over 1 % off.
        degree, modes: the truncation within a window. By default the degree is 4, and rises when a long memory or
            a strong noise fills it.
        memory: the variables that each coloured noise carries from window to window: "auto" or a count.
            With 0 each window starts a new noise, which for coloured noise is another equation.
        executor: sample paths are sent to it for as long as it is open. Those of a noise field are stepped here.
        export: a .pvd or .xdmf path that gets each saved time as it is reached. The result then holds only the last.
            With a term that has `space`, all times are written at the end, and all are held.

    The other arguments are those of `solve`.

    The cost is linear in the windows, and rises steeply with the number of noises that have memory.

    Examples:
        >>> import skfem, fechaos as fc
        >>> noise = fc.Term(fc.White(), additive=2.0)
        >>> problem = fc.Problem(skfem.MeshLine().refined(2), reaction=-2.0, terms=[noise])
        >>> print(f"{fc.march(problem, t_end=5.0).at(0.5).std():.1f}")
        1.0
    """
    assembly = assembly_of(problem)
    saved = saved_times(t_end, times)
    t_end = end_time(t_end)
    modes = whole_number("modes", modes, 1)
    degree = None if degree is None else whole_number("degree", degree, 1)
    steps = None if steps is None else whole_number("steps", steps, 1)
    if modes > _MOST_MODES or (degree or 0) > _HIGHEST_DEGREE:
        raise InputError(
            f"march takes at most modes={_MOST_MODES} and degree={_HIGHEST_DEGREE}. Leave them out: shorter "
            "windows serve better."
        )
    if windows is None:
        edges, _ = window_edges(saved, t_end, max((steps or 0) // (2 * modes), 1))
    else:
        edges, _ = window_edges(saved, t_end, whole_number("windows", windows, 1))
        saved = edges if times is None else saved
    count = len(edges) - 1
    if windows is not None and steps is not None and steps < count:
        raise InputError(f"steps counts the whole run, so it must be at least the {count} windows; got {steps}.")
    least_steps = _LEAST_STEPS
    if windows is not None:
        least_steps = windows * max(_STEPS_A_WINDOW, 2 * modes, math.ceil(_LEAST_STEPS / windows))
    tol = None if tol is None else number_between("tol", tol, 0.0, 1.0)
    if not (isinstance(memory, str) and one_of("memory", memory, ["auto"])):
        memory = whole_number("memory", memory, 0)
    noises = checked_noises(assembly, noises)
    if memory == 0 and _has_coloured_noise(assembly, noises):  # A restart makes the windows part of the equation.
        steps = steps or max(least_steps, _STEPS_A_WINDOW * count)
    new_writer = None if export is None else partial(SeriesWriter, export, problem.basis)
    if new_writer is not None:
        new_writer()  # A bad name is refused before the work.
    settings = MarchSettings(
        solver="march",
        tol=tol or DEFAULT_TOL,
        noises=noises,
        discretisation=Discretisation(assembly, saved, t_end, one_of("scheme", scheme, SCHEMES)),
        grid=None if steps is None else TimeGrid.even(subdivide(edges, t_end, steps)[0]),
        degree=degree,
        modes=modes,
        time_basis="cosine" if one_of("time_basis", time_basis, TIME_BASES) == "cosine" else "legendre",
        reduction=Reduction.of(reduce, 1.0 if tol is None else ErrorBudget(tol).subspace),
        workers=Workers(executor),
        progress=Progress(progress),
        edges=edges,
        least_steps=least_steps,
        memory=None if isinstance(memory, str) else memory,
        new_writer=None if assembly.has_fields else new_writer,
    )
    solution = MarchedSolution(solved_source(problem, settings, _through_windows), problem.triple)
    if export is not None and assembly.has_fields:
        solution.export(export)
    return solution


def _has_coloured_noise(assembly: Assembly, noises: int | None) -> bool:
    terms = assembly.first_terms(least_terms(assembly, 0) if noises is None else noises)
    return not all(is_white(term.noise) for term in terms)


def _through_windows(settings: MarchSettings, split: Split) -> Solved:
    gaussian = [split.terms[number] for number, route in split.plan.routes.items() if route in GAUSSIAN_ROUTES]
    if settings.memory == 0 and not all(is_white(term.noise) for term in gaussian):
        raise InputError("An additive noise with space keeps its whole memory, so memory=0 cannot apply. Leave it out.")
    assembly, budget = settings.discretisation.assembly, settings.budget
    if (terms := assembly.term_count if settings.noises is None else settings.noises) is not None:
        return March(settings, terms).solved()
    count, total, at_nodes = cut_series(settings.discretisation, budget, settings.progress)
    solved = March(settings, count).solved()
    solved.findings.add_cut(total, at_nodes)
    if total.max() > 2 * budget.truncation or at_nodes.max() > budget.gauge_limit:
        solved.findings.warnings.append(
            f"The series decays too slowly for march. The terms after its first {count:,} hold about "
            f"{100 * total.max():.2g} % of the variance, and {100 * at_nodes.max():.2g} % at the worst node. "
            "Raise tol, or use solve, which takes far more terms."
        )
    return solved
