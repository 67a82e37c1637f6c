"""`march`: window by window, with the memory of the noise kept."""

import os
from concurrent.futures import Executor
from functools import partial
from typing import Any

from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.series import checked_noises
from fechaos.discrete.time_bases import TIME_BASES
from fechaos.fem.problem import Problem, assembly_of
from fechaos.io.paraview.series import SeriesWriter
from fechaos.noise.memory import window_shapes
from fechaos.probes.subspace import Reduction
from fechaos.results.marched import MarchedSolution
from fechaos.results.report import Report
from fechaos.results.stepped_paths import Model
from fechaos.solvers.marching.plan import MarchRequest, MarchRun
from fechaos.stepping.grid import saved_times, subdivide, window_edges
from fechaos.stepping.scheme import SCHEMES
from fechaos.stepping.workers import Workers
from fechaos.support.checks import one_of, whole_number
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.progress import Progress
from fechaos.support.threads import Threads

STEPS_A_WINDOW, LEAST_STEPS = 8, 256
MOST_MODES, MOST_DEGREE = 64, 40


def march(
    problem: Problem,
    t_end: float,
    *,
    windows: int,
    steps: int | None = None,
    times: Any = None,
    degree: int | None = None,
    modes: int = 2,
    noises: int | None = None,
    memory: int | str = "auto",
    time_basis: str = "legendre",
    scheme: str = "crank-nicolson",
    reduce: str | float = "auto",
    executor: Executor | None = None,
    export: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> MarchedSolution:
    """Solve `problem` on (0, t_end) with a new expansion in each of `windows` windows: the way to reach long times.

    steps: time steps over the whole run. By default 8 a window, and at least 256.
    times: the saved times, by default the end of each window. A window ends at each, which can add windows.
    degree, modes: the truncation within a window. By default the degree is 4, and rises when a long memory or
        a strong noise fills it.
    memory: the variables that each coloured noise carries from window to window: "auto" or a count.
        With 0 each window starts a new noise, which for coloured noise is another equation.
    executor: sample paths are sent to it for as long as it is open.
    export: a .pvd or .xdmf path that gets each saved time as it is reached. The result then holds only the last.

    The other arguments are those of `solve`.
    """
    assembly, marks = assembly_of(problem), saved_times(t_end, times)
    edges, ends = window_edges(marks, float(t_end), whole_number("windows", windows, 1))
    count, modes, steps_chosen = len(edges) - 1, whole_number("modes", modes, 1), steps is None
    degree = None if degree is None else whole_number("degree", degree, 1)
    if modes > MOST_MODES or (degree or 0) > MOST_DEGREE:
        raise InputError(f"march takes at most modes={MOST_MODES} and degree={MOST_DEGREE}. Use more windows instead.")
    if steps is None:
        steps = count * max(STEPS_A_WINDOW, 2 * modes, -(-LEAST_STEPS // count))
    if whole_number("steps", steps, 1) < count:
        raise InputError(f"steps counts the whole run, so it must be at least the {count} windows; got {steps}.")
    new_writer = None if export is None else partial(SeriesWriter, export, problem.basis)
    if new_writer is not None:
        new_writer()  # a bad name is refused before the work
    grid, window_steps = subdivide(edges, float(t_end), steps)
    noises = checked_noises(assembly, noises) if noises is not None else assembly.term_count
    if noises is None:
        raise InputError("A Series has no end: give noises, the number of its terms to keep.")
    assembly.first_terms(noises)
    if assembly.data_indices:
        raise InputError("march cannot take Expansion data, which refer to one expansion of the whole run. Use solve.")
    request = MarchRequest(
        Discretisation(assembly, grid, one_of("scheme", scheme, SCHEMES)),
        window_steps,
        window_shapes(window_steps, modes, one_of("time_basis", time_basis, TIME_BASES)),
        list(range(1, count + 1)) if times is None else ends[1:].tolist(),
        degree,
        noises,
        None if isinstance(memory, str) and one_of("memory", memory, ["auto"]) else whole_number("memory", memory, 0),
        Reduction.of(reduce),
        steps_chosen,
        new_writer,
    )
    with Threads(), Progress(progress) as bar:
        workers = Workers(executor)
        plan = MarchRun(request, bar)
        frames, centres = plan.frames()
    for message in plan.warnings:
        warn_accuracy(message)
    names = [repr(term.noise) for term in assembly.first_terms(noises)]
    rank = None if plan.subspace is None else plan.system.size
    report = Report(scheme, time_basis, assembly.term_count, names, rank, notes=plan.notes + plan.warnings)
    model = Model(
        plan.system, plan.windows, request.discretisation.order, [0, *request.ends[1 - len(frames) :]], centres, steps
    )
    run_tasks = workers.run_in_order if workers.remote else None
    return MarchedSolution(problem.basis, edges[model.ends], frames, report, model, problem.triple, run_tasks)
