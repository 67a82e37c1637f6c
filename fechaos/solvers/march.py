"""`march`: window by window, with the memory of the noise kept."""

import math
import os
from concurrent.futures import Executor
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fechaos.discrete.budget import DEFAULT_TOL
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.plan import GAUSSIAN_ROUTES, Call
from fechaos.discrete.run import Run
from fechaos.discrete.series import checked_noises, least_terms
from fechaos.discrete.time_bases import TIME_BASES
from fechaos.fem.problem import Problem, assembly_of
from fechaos.io.paraview.series import SeriesWriter
from fechaos.noise.processes import is_white
from fechaos.probes.series_cut import SeriesCut, cut_series
from fechaos.probes.split import Split
from fechaos.probes.subspace.reduction import Reduction
from fechaos.results.solutions import MarchedSolution
from fechaos.solvers.driver import solved_source
from fechaos.solvers.findings import Solved
from fechaos.solvers.marching.settings import MarchSettings
from fechaos.solvers.marching.whole_march import March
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
    call = Call("march", tol or DEFAULT_TOL, checked_noises(assembly, noises))
    kept_memory = (
        None if isinstance(memory, str) and one_of("memory", memory, ["auto"]) else whole_number("memory", memory, 0)
    )
    new_writer = None if export is None else partial(SeriesWriter, export, problem.basis)
    if new_writer is not None:
        new_writer()  # A bad name is refused before the work.
    stated = Discretisation(assembly, saved, t_end, one_of("scheme", scheme, SCHEMES))
    time_basis = "cosine" if one_of("time_basis", time_basis, TIME_BASES) == "cosine" else "legendre"
    reduction, workers = Reduction.of(reduce, 1.0 if tol is None else call.budget.subspace), Workers(executor)

    def through_windows(split: Split, bar: Progress) -> Solved:
        chaos, cut = split.chaos, None
        terms = chaos.assembly.term_count if split.noises is None else split.noises
        if terms is None:
            cut = cut_series(Run.of(chaos, least_terms(assembly, 0), call.budget, None, bar))
            terms = cut.count
        even_steps = steps
        if kept_memory == 0 and _restarts_coloured_noise(split, terms):
            # A restart makes the windows part of the equation.
            even_steps = steps or max(least_steps, _STEPS_A_WINDOW * count)
        settings = MarchSettings(
            discretisation=chaos,
            start_errors=split.start,
            edges=edges,
            grid=None if even_steps is None else TimeGrid.even(subdivide(edges, t_end, even_steps)[0]),
            least_steps=least_steps,
            degree=degree,
            modes=modes,
            noises=terms,
            budget=call.budget,
            memory=kept_memory,
            time_basis=time_basis,
            reduction=reduction,
            new_writer=None if split.plan.routes else new_writer,
            progress=bar,
        )
        solved = March(settings).solved(workers.run_in_order if workers.remote else None)
        if cut is not None:
            _count_series_cut(solved, cut)
        return solved

    source = solved_source(problem, stated, call, through_windows, progress)
    solution = MarchedSolution(source, problem.triple)
    if export is not None and source.fields is not None:
        solution.export(export)
    return solution


def _restarts_coloured_noise(split: Split, terms: int) -> bool:
    """Whether memory=0 does. A Gaussian field cannot be restarted, and is refused."""
    if any(route in GAUSSIAN_ROUTES and not is_white(split.terms[n].noise) for n, route in split.plan.routes.items()):
        raise InputError("An additive noise with space keeps its whole memory, so memory=0 cannot apply. Leave it out.")
    return not all(map(is_white, split.chaos.noises(terms)))


def _count_series_cut(solved: Solved, cut: SeriesCut) -> None:
    findings, budget = solved.findings, solved.run.budget
    findings.add_cut(np.append(0.0, cut.total), np.append(0.0, cut.at_nodes))
    if cut.total.max() > 2 * budget.truncation or cut.at_nodes.max() > budget.gauge_limit:
        findings.warnings.append(
            f"The series decays too slowly for march. The terms after its first {cut.count:,} hold about "
            f"{100 * cut.total.max():.2g} % of the variance, and {100 * cut.at_nodes.max():.2g} % at the worst node. "
            "Raise tol, or use solve, which takes far more terms."
        )
