"""`march`: window by window, with the memory of the noise kept."""

import math
import os
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fechaos.discrete.budget import DEFAULT_TOL, ErrorBudget
from fechaos.discrete.causes import naming_the_cause
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.series import checked_noises
from fechaos.discrete.time_bases import TIME_BASES
from fechaos.fem.assembly import Assembly
from fechaos.fem.problem import Problem, assembly_of
from fechaos.io.paraview.series import SeriesWriter
from fechaos.noise.processes import is_white
from fechaos.probes.start_cut import with_fitted_start
from fechaos.probes.subspace.reduction import Reduction
from fechaos.results.frames.report import MeasuredErrors, Report
from fechaos.results.marched import MarchedSolution
from fechaos.results.models.windows import Model
from fechaos.solvers.fields.run import FieldRun, refuse_noises
from fechaos.solvers.frames import measured_errors
from fechaos.solvers.marching.plan import Marched, MarchPlan
from fechaos.solvers.marching.settings import MarchSettings
from fechaos.stepping.grid import TimeGrid, subdivide, window_edges
from fechaos.stepping.saved_times import end_time, saved_times
from fechaos.stepping.scheme import SCHEMES
from fechaos.stepping.workers import Workers
from fechaos.support.checks import one_of, whole_number
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.progress import Progress
from fechaos.support.threads import Threads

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
    assembly = assembly_of(problem, with_fields=True)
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
    if assembly.has_fields:
        refuse_noises(noises)
    noises = _kept_noises(assembly, noises)
    kept_memory = (
        None if isinstance(memory, str) and one_of("memory", memory, ["auto"]) else whole_number("memory", memory, 0)
    )
    if steps is None and kept_memory == 0 and not all(is_white(term.noise) for term in assembly.first_terms(noises)):
        steps = max(least_steps, _STEPS_A_WINDOW * count)  # A restart makes the windows part of the equation.
    new_writer = None if export is None else partial(SeriesWriter, export, problem.basis)
    if new_writer is not None:
        new_writer()  # A bad name is refused before the work.
    if assembly.has_fields:
        plain = partial(march, t_end=t_end, windows=windows, steps=steps, times=times, degree=degree, modes=modes)
        plain = partial(plain, memory=memory, time_basis=time_basis, scheme=scheme, reduce=reduce, executor=executor)
        run = FieldRun(
            problem, saved, t_end, ErrorBudget(DEFAULT_TOL), partial(plain, progress=progress), True, progress
        )
        return _with_fields(run, kept_memory, export)
    with Threads(), Progress(progress) as bar, naming_the_cause(assembly, t_end):
        stated = Discretisation(assembly, saved, t_end, one_of("scheme", scheme, SCHEMES))
        discretisation, start_errors = with_fitted_start(stated, ErrorBudget(DEFAULT_TOL), marching=True)
        settings = MarchSettings(
            discretisation=discretisation,
            start_errors=start_errors,
            edges=edges,
            grid=None if steps is None else TimeGrid.even(subdivide(edges, t_end, steps)[0]),
            least_steps=least_steps,
            degree=degree,
            modes=modes,
            noises=noises,
            memory=kept_memory,
            time_basis="cosine" if one_of("time_basis", time_basis, TIME_BASES) == "cosine" else "legendre",
            reduction=Reduction.of(reduce),
            new_writer=new_writer,
            progress=bar,
        )
        workers = Workers(executor)
        plan = MarchPlan(settings)
        marched = plan.march()
    for message in plan.warnings:
        warn_accuracy(message)
    ends = [plan.saved_windows[position] for position in marched.positions]
    model = Model(
        plan.system, plan.windows, settings.discretisation.order, ends, marched.centres, len(plan.system.steps.grid) - 1
    )
    run_tasks = workers.run_in_order if workers.remote else None
    report = _report(settings, plan, marched)
    return MarchedSolution(
        problem.basis, saved[marched.positions], marched.frames, report, model, problem.triple, run_tasks
    )


def _with_fields(
    run: FieldRun[MarchedSolution], memory: int | None, export: str | os.PathLike[str] | None
) -> MarchedSolution:
    if memory == 0 and run.has_coloured_part:
        raise InputError("An additive noise with space keeps its whole memory, so memory=0 cannot apply. Leave it out.")
    solution = run.solution()
    if export is not None:
        solution.export(export)
    return solution


def _kept_noises(assembly: Assembly, noises: int | None) -> int:
    count = checked_noises(assembly, noises) if noises is not None else assembly.term_count
    if count is None:
        raise InputError("A Series has no end: give noises, the number of its terms to keep.")
    assembly.first_terms(count)
    if assembly.expansion_indices:
        raise InputError("march cannot take Expansion data, which refer to one expansion of the whole run. Use solve.")
    return count


def _report(settings: MarchSettings, plan: MarchPlan, marched: Marched) -> Report:
    def held(values: Sequence[float] | None) -> list[float] | None:
        return None if values is None else [values[position] for position in marched.positions]

    errors = measured_errors(plan.grid_errors, np.sqrt(marched.losses), settings.start_errors)
    return Report(
        scheme=settings.discretisation.scheme,
        time_basis=settings.time_basis,
        terms=settings.discretisation.assembly.term_count,
        noise_names=[repr(noise) for noise in plan.run.noises],
        rank=None if plan.operators.vectors is None else plan.operators.size,
        errors=MeasuredErrors(held(errors.truncation), held(errors.grid_variance), held(errors.grid_mean)),
        notes=plan.notes + plan.warnings,
        gaussian=plan.run.is_gaussian,
    )
