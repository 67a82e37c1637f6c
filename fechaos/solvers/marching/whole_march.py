"""One march from start to end: its windows, noises, index set, subspace and memory, and what it has to warn about."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fechaos.discrete.coefficients import mean_shifts
from fechaos.discrete.diagnostics import warn_about_problem
from fechaos.discrete.footprint import index_set_bytes
from fechaos.discrete.run import Run
from fechaos.io.paraview.series import SeriesWriter
from fechaos.noise.memory import MOST_VARIABLES, Memory, remember
from fechaos.noise.processes import Noise, is_white
from fechaos.probes.grids.check_choice import check_for
from fechaos.probes.grids.mean_grid import solve_mean
from fechaos.probes.grids.run_grids import RunGrids
from fechaos.probes.meter import Measurement
from fechaos.probes.subspace.reduction import Workload
from fechaos.probes.subspace.search import find_subspace
from fechaos.results.frames.frame import Frame
from fechaos.results.models.windows import MarchModel
from fechaos.results.sampling.window_paths import WindowPaths
from fechaos.solvers.findings import Findings, Solved
from fechaos.solvers.frames import FrameMaker, first_frame
from fechaos.solvers.marching.layout import beyond_modes, lay_out, most_steps
from fechaos.solvers.marching.moments import USUAL_COLUMNS, Marcher
from fechaos.solvers.marching.weighting import Weighting
from fechaos.solvers.marching.window_indices import WindowIndices, term_strengths
from fechaos.solvers.settings import MarchSettings
from fechaos.stepping.grid import TimeGrid, subdivide
from fechaos.stepping.windows.crossing import Windows
from fechaos.support.errors import MemoryLimitError
from fechaos.support.ram import available_bytes, require_memory
from fechaos.support.types import Array

_FIRST_DEGREE = 4  # holds all but 1e-5 of a window in which the noise changes u by a half
_HIGHEST_RAISED_DEGREE = 12  # Rotating the memory is slow beyond this.
_MOST_RAISED_INDICES = 8000  # A window with more takes seconds.
_MOST_COLUMNS = 400  # Their compression is cubic.
_USUAL_PATHS = 32  # that a user may sample, for judging costs beforehand
_USUAL_INDICES = 12  # for each term, before the windows are known
_CHECK_COLUMNS = 64  # the check of the grid, likewise
_WARNING_THRESHOLD = 0.005  # of the variance at the default tol: an error can be a few times its estimate
_COPIES_OF_STATE = 4  # the expansion, its middles, and the columns being compressed
_FIELDS_A_FRAME = 3  # the mean, and those on the two grids that check it


@dataclass(frozen=True)
class Marched:
    """The frames that are held, from time 0, with their `positions` among the saved times.

    `centres` are their means in the windows' own space, and `losses` the fractions of the variance that the degree and
    the compression cost at all saved times after 0. `at_nodes` has, for some of those times, the fractions that the
    worst node loses to the degree, and to that and the windows' modes together.
    """

    frames: list[Frame]
    positions: list[int]
    centres: list[Array]
    losses: list[float]
    at_nodes: dict[int, tuple[float, float]]


class March:
    """Makes all the choices of a march with the first so many `terms`. `solved` then steps it."""

    def __init__(self, settings: MarchSettings, terms: int) -> None:
        self._settings = settings
        self._terms = terms
        self._warnings: list[str] = []
        self._threshold = _WARNING_THRESHOLD * settings.budget.strictness
        warn_about_problem(settings.discretisation, self._terms, settings.grid)
        self._lay_out(settings.grid)
        if len(self._grid) > most_steps(self.run):
            # The even grid is then the best that can be had, and its errors are reported.
            times, _ = subdivide(
                settings.edges, settings.edges[-1], max(settings.least_steps, most_steps(self.run) // 2)
            )
            self._lay_out(TimeGrid.even(times))
        self.system = self.operators.on(self._grid)
        self.saved_windows = np.searchsorted(
            self._layout.window_steps, self._grid.steps_before(self.run.times)
        ).tolist()
        self._noises = self.run.noises_on(self._grid.times)
        self._memories = self._noise_memories()
        self._strengths = term_strengths(self.run.full, self._noises, self._memories, self._layout.window_steps)
        chosen = self._indices(settings.degree or _FIRST_DEGREE)
        self._require_memory(chosen.count)
        self.windows = Windows(chosen.build(), self._memories, self._layout.window_steps)

    def _lay_out(self, given: TimeGrid | None) -> None:
        settings = self._settings
        run = Run.of(settings.discretisation, self._terms, settings.budget, given, settings.progress)
        steps = (
            len(given) if given is not None else settings.least_steps + (run.typical_steps if run.has_additive else 0)
        )
        indices = _USUAL_INDICES * max(len(run.full.acting), 1) ** 2 if len(run.full.acting) else 3 * self._terms
        fits = self._bytes_needed(indices, USUAL_COLUMNS, run.full.size) < available_bytes()
        workload = Workload(steps, indices * (USUAL_COLUMNS + _USUAL_PATHS), _CHECK_COLUMNS, fits)
        subspace = find_subspace(run, settings.reduction, workload)
        self.run, self._mean = run, solve_mean(run, subspace)
        self.operators = run.full if subspace is None else subspace.operators
        check = check_for(run, self.operators, workload.seconds(self.operators))
        self._grid, self._layout, self.grid_errors = lay_out(settings, RunGrids(run, self._mean, self.operators, check))

    def _noise_memories(self) -> list[Memory]:
        layout, strictness = self._layout, self._settings.budget.strictness
        memories = {}
        for term, noise in enumerate(self.run.noises):
            if noise not in memories:
                increments = self._noises.increments(term)
                memories[noise] = remember(
                    noise, increments, layout.window_steps, layout.shapes, self._settings.memory, strictness
                )
                self._judge_memory(noise, memories[noise])
        return [memories[noise] for noise in self.run.noises]

    def _judge_memory(self, noise: Noise, memory: Memory) -> None:
        asked = self._settings.memory
        if asked == 0 and not is_white(noise) and len(self._layout) > 1:
            self._warnings.append(
                f"memory=0 restarts {noise!r} in every window. That forgets its past, and for coloured noise solves "
                "another equation, the more so the shorter the windows. Use memory='auto'."
            )
        elif memory.error > self._threshold:
            remedy = "Raise memory, or use 'auto'" if asked else f"Set memory above {MOST_VARIABLES}, or use solve"
            self._warnings.append(
                f"With memory={memory.count}, the variance of {noise!r} is off by up to {100 * memory.error:.2g} %. "
                f"{remedy}."
            )

    def _indices(self, degree: int) -> WindowIndices:
        terms = self._settings.discretisation.assembly.first_terms(self._terms)
        return WindowIndices(
            self._memories,
            self._strengths,
            [bool(term.additive) for term in terms],
            degree,
            self._settings.budget.strictness,
        )

    def _raised(self, degree: int, columns: int) -> Windows | None:
        """The windows of a higher degree, if the user left the degree open and they are affordable."""
        if self._settings.degree is not None or degree > _HIGHEST_RAISED_DEGREE:
            return None
        try:
            chosen = self._indices(degree)
        except MemoryLimitError:
            return None
        needed = self._bytes_needed(chosen.count, 2 * columns, self.system.size)
        if chosen.count > _MOST_RAISED_INDICES or needed > available_bytes():
            return None
        self.windows = Windows(chosen.build(), self._memories, self._layout.window_steps)
        return self.windows

    def _bytes_needed(self, count: float, columns: int, size: int) -> float:
        settings = self._settings
        frame = _FIELDS_A_FRAME * settings.discretisation.dofs
        if settings.new_writer is None:
            frame += min(size, 2 * USUAL_COLUMNS) * size
        numbers = _COPIES_OF_STATE * count * columns * size + frame * len(settings.discretisation.times)
        return index_set_bytes(count, settings.degree or _FIRST_DEGREE) + 8.0 * numbers

    def _require_memory(self, count: float) -> None:
        size = self.system.size
        require_memory(
            self._bytes_needed(count, USUAL_COLUMNS, size),
            f"Windows of {count:,} coefficients, each about {USUAL_COLUMNS} columns of {size:,} numbers, "
            f"with {len(self.saved_windows) - 1:,} saved times",
            "Lower degree, modes, memory or noises, save fewer times, or export them as they are made.",
        )

    def solved(self) -> Solved:
        gauges, space = self.run.gauges, self.run.discretisation.space
        missing = self._beyond_modes()
        degree = self._settings.degree or _FIRST_DEGREE
        weighting = Weighting(self.operators, gauges, space.mass.entries.sum() / space.component_count)
        strength, variances = float(self._strengths.sum()), partial(gauges.variances, self.operators)
        system = self.operators.without_start(self.run.discretisation.assembly.fleeting).on(self._grid)
        while True:
            marcher = Marcher(
                system, self.windows, degree, self._raised, strength, weighting, variances, self.run.budget.strictness
            )
            marched = self._march(marcher, missing)
            degree = marcher.degree
            if marcher.must_start_again:
                continue
            # The marcher watches the total, and a node under a strong multiplier of its own can need more.
            by_degree = max((loss for loss, _ in marched.at_nodes.values()), default=0.0)
            if by_degree <= self.run.budget.truncation or self._raised(degree + 1, marcher.columns) is None:
                break
            degree += 1
        settings, ends = self._settings, [self.saved_windows[position] for position in marched.positions]
        order, workers = settings.discretisation.order, settings.workers
        paths = WindowPaths(marched.frames, self.system, self.windows, order, ends, marched.centres, workers)
        model = MarchModel(self.run.times[marched.positions], marched.frames, paths)
        findings = self._judged(marcher, marched)
        return Solved(model, findings, self.run, self.operators, self._terms, settings.time_basis)

    def _beyond_modes(self) -> dict[int, Measurement]:
        """At some saved times. An additive noise needs none, since the check of the grid looks at points and fluxes."""
        if not len(self.operators.acting):
            return {}
        checked, faded = self.grid_errors.checked, self.grid_errors.faded
        measure = partial(beyond_modes, self.operators, self.run.gauges, self._grid, self._layout)
        positions = self.run.some_positions(all_if_varying=False)
        return {position: measure(checked[position]) for position in positions if not faded[position]}

    def _node_losses(self, position: int, rows: Array, by_degree: Array, by_modes: Array) -> tuple[float, float]:
        gauges = self.run.gauges
        relevance = self.grid_errors.checked[position].relevance[: self.operators.space.component_count]
        inverses = gauges.inverse_scales(gauges.variances(self.operators, rows) + by_degree + by_modes, relevance)
        losses = np.array([by_degree, by_degree + by_modes]) * inverses
        return float(losses[0, gauges.nodes].max()), float(losses[1, gauges.nodes].max())

    def _march(self, marcher: Marcher, missing: dict[int, Measurement]) -> Marched:
        settings = self._settings
        discretisation = settings.discretisation
        room = available_bytes() / (8.0 * _COPIES_OF_STATE * self.system.size)

        def most_columns() -> int:
            return int(np.clip(room / len(self.windows.indices), USUAL_COLUMNS, _MOST_COLUMNS))

        maker = FrameMaker(discretisation, self.operators)
        marched = Marched([first_frame(discretisation, settings.start)], [0], [self.system.start()[0]], [], {})
        writer = None if settings.new_writer is None else settings.new_writer()
        _export(writer, 0.0, marched.frames[0])
        # The shifts are linear in the centres, which come one at a time.
        saved_steps = self._grid.steps_before(discretisation.times[1:])
        shifts = mean_shifts(self.operators, self._grid, saved_steps, [np.zeros(self.system.size)] * len(saved_steps))
        relative = None
        moments = marcher.moments(
            self.saved_windows[1:], most_columns, self.grid_errors.faded, missing, settings.progress
        )
        for position, (centre, rows) in enumerate(moments):
            size = float(np.linalg.norm(rows))
            if position in missing:
                relative = missing[position].missing[0] / size if size > 0 else None
                losses = marcher.above_degree.pop(position), missing[position].at_gauges[0]
                marched.at_nodes[position] = self._node_losses(position, rows, *losses)
            # Between the times that were measured, what is missing keeps its shape and its fraction.
            lacking = None if relative is None or self.grid_errors.faded[position] else size * relative
            t = discretisation.times[position + 1]
            mean = self._mean.values[position]
            if self.system.ordinary:
                mean = mean + self.operators.on_mesh(centre) + next(shifts)
            frame = maker.frame(mean, t, rows, lacking)
            if writer is not None:
                _export(writer, t, frame)
                del marched.frames[1:], marched.positions[1:], marched.centres[1:]
            marched.frames.append(frame)
            marched.positions.append(position + 1)
            marched.centres.append(centre)
            marched.losses.append(marcher.present_loss)
        return marched

    def _judged(self, marcher: Marcher, marched: Marched) -> Findings:
        node_errors = np.full(len(marched.losses), marcher.compression_loss)
        node_errors[list(marched.at_nodes)] += [loss for _, loss in marched.at_nodes.values()]
        remedy = "Leave steps out to have it chosen, or use more windows or modes."
        if self._settings.grid is None:
            remedy = "A march cannot take the steps that it needs. Save fewer times, or use solve."
        findings = Findings.of(self.run, np.array(marched.losses), node_errors, self.grid_errors, remedy)
        findings.notes += [
            f"columns: at most {marcher.columns}",
            f"estimated shares of the variance left out: degree {marcher.degree_loss:.1e}, "
            f"compression {marcher.compression_loss:.1e}",
        ]
        if marcher.degree_loss > self._threshold:
            self._warnings.append(
                f"{_roughly(marcher.degree_loss)} is above the top degree, {marcher.degree}, and the error can be "
                "several times that. Raise degree; for white noise, more windows help too."
            )
        if marcher.compression_loss > self._threshold:
            self._warnings.append(
                f"{_roughly(marcher.compression_loss)} was lost in the compression to {marcher.columns} columns. "
                "Lower noises or memory."
            )
        findings.warnings[:0] = self._warnings
        findings.warn_about_nodes(self.run, "Use more windows, modes or degree.")
        return findings


def _roughly(fraction: float) -> str:
    return f"Roughly {100 * min(fraction, 0.99):.2g} % of the variance"


def _export(writer: SeriesWriter | None, t: float, frame: Frame) -> None:
    if writer is not None:
        variance = frame.variance()
        writer.add(t, {"mean": frame.mean, "variance": variance, "std": np.sqrt(variance)})
