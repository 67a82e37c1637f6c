"""One march from start to end: its noises, index set, subspace and memory, and what it has to warn about."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fechaos.discrete.diagnostics import warn_about_drift, warn_about_noise
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.footprint import index_set_bytes
from fechaos.io.paraview.series import SeriesWriter
from fechaos.noise.memory import MOST_VARIABLES, Memory, remember
from fechaos.noise.processes import Noise, is_white
from fechaos.probes.losses import share_beyond_modes, time_step_error
from fechaos.probes.subspace import LEAST_RANK, Reduction, Workload, find_subspace
from fechaos.results.frame import Frame
from fechaos.solvers.marching.moments import Marcher, StartAgain
from fechaos.solvers.marching.window_indices import WindowIndices, term_strengths
from fechaos.solvers.start import first_frame
from fechaos.stepping.pathwise import NoisePaths, complex_normals
from fechaos.stepping.system import System
from fechaos.stepping.windows.crossing import Windows
from fechaos.stepping.windows.paths import drawn_values
from fechaos.support.errors import MemoryLimitError
from fechaos.support.progress import Progress
from fechaos.support.ram import available_bytes, require_memory
from fechaos.support.streams import Stream
from fechaos.support.types import Array

FIRST_DEGREE, MOST_DEGREE, MOST_RAISED_INDICES = 4, 12, 8000
_MOST_COLUMNS, _USUAL_COLUMNS, _USUAL_PATHS = 400, 16, 32
# Shares of the variance that are warned about.
_MATTERS, _MODES_MATTER, _STEPS_MATTER = 0.005, 0.01, 0.03
_COPIES_OF_STATE = 4  # the expansion, its middles, and the columns being compressed


@dataclass(frozen=True)
class MarchRequest:
    """Window j spans the steps `nodes[j]` to `nodes[j + 1]`. The state is saved after each of `ends` windows."""

    discretisation: Discretisation
    window_steps: Array
    shapes: Array
    ends: list[int]
    degree: int | None
    noises: int
    memory: int | None
    reduction: Reduction
    steps_chosen: bool  # by default, not by the user
    new_writer: Callable[[], SeriesWriter] | None


class MarchRun:
    def __init__(self, request: MarchRequest, progress: Progress) -> None:
        self._request, self._progress, discretisation = request, progress, request.discretisation
        self.warnings: list[str] = []
        self.notes: list[str] = []
        warn_about_drift(discretisation)
        warn_about_noise(discretisation, request.noises)
        self._memories, full = self._noise_memories(), discretisation.system(request.noises)
        self._strengths = term_strengths(discretisation, full, self._memories, request.window_steps)
        chosen = self._indices(request.degree or FIRST_DEGREE)
        self._require_memory(chosen.count, min(LEAST_RANK, full.size) if request.reduction.allowed else full.size)
        self.windows = Windows(chosen.build(), self._memories, request.window_steps)
        self._saved_substeps = [discretisation.steps.before(request.window_steps[end]) for end in request.ends]
        fits = self._bytes(chosen.count, _USUAL_COLUMNS, full.size) < available_bytes()
        workload, keep_means = (
            Workload(chosen.count * (_USUAL_COLUMNS + _USUAL_PATHS), fits=fits),
            request.new_writer is None,
        )
        self.subspace = find_subspace(
            full, self._draw, self._saved_substeps, request.reduction, workload, progress, keep_means
        )
        self.system: System = full if self.subspace is None else self.subspace.system
        self._require_memory(chosen.count, self.system.size)

    def _noise_memories(self) -> list[Memory]:
        request, memories = self._request, {}
        noises = [term.noise for term in request.discretisation.assembly.first_terms(request.noises)]
        for term, noise in enumerate(noises):
            if noise not in memories:
                memory = remember(
                    noise, request.discretisation.increments(term), request.window_steps, request.shapes, request.memory
                )
                memories[noise] = memory
                self._judge_memory(noise, memory)
        return [memories[noise] for noise in noises]

    def _judge_memory(self, noise: Noise, memory: Memory) -> None:
        asked = self._request.memory
        if asked == 0 and not is_white(noise) and len(self._request.window_steps) > 2:
            self.warnings.append(
                f"memory=0 restarts {noise!r} in every window. That forgets its past, and for coloured noise solves "
                "another equation, the more so the shorter the windows. Use memory='auto'."
            )
        elif memory.error > _MATTERS:
            remedy = "Raise memory, or use 'auto'" if asked else f"Set memory above {MOST_VARIABLES}, or use solve"
            self.warnings.append(
                f"With memory={memory.count}, the variance of {noise!r} is off by up to {100 * memory.error:.2g} %. "
                f"{remedy}."
            )

    def _indices(self, degree: int) -> WindowIndices:
        terms = self._request.discretisation.assembly.first_terms(self._request.noises)
        return WindowIndices(self._memories, self._strengths, [bool(term.additive) for term in terms], degree)

    def _raised(self, degree: int, columns: int) -> Windows | None:
        """The windows of a higher degree, if the user left the degree open and they are affordable."""
        if self._request.degree is not None or degree > MOST_DEGREE:
            return None
        try:
            chosen = self._indices(degree)
        except MemoryLimitError:
            return None
        needed = self._bytes(chosen.count, 2 * columns, self.system.size)
        if chosen.count > MOST_RAISED_INDICES or needed > available_bytes():
            return None
        self.windows = Windows(chosen.build(), self._memories, self._request.window_steps)
        return self.windows

    def _draw(self, count: int, seed: int) -> NoisePaths:
        windows, rng = self.windows, np.random.default_rng([0, Stream.SUBSPACE_OF_MARCH, seed])
        increments = np.empty((windows.window_steps[-1], len(windows.memories), count), complex)
        for window, values in enumerate(drawn_values(windows, lambda rows: complex_normals(rng, rows, count))):
            for term, (memory, own) in enumerate(zip(windows.memories, values, strict=True)):
                increments[windows.steps(window), term] = memory.integrals[windows.steps(window)] @ own
        return NoisePaths(increments)

    def _bytes(self, count: float, columns: int, size: int) -> float:
        request = self._request
        frames = (
            0 if request.new_writer else len(request.ends) * (2 * request.discretisation.dofs + min(size, 32) * size)
        )
        indices = index_set_bytes(count, request.degree or FIRST_DEGREE)
        return indices + 8.0 * (_COPIES_OF_STATE * count * columns * size + frames)

    def _require_memory(self, count: float, size: int) -> None:
        require_memory(
            self._bytes(count, _USUAL_COLUMNS, size),
            f"Windows of {count:,} coefficients, each about {_USUAL_COLUMNS} columns of {size:,} numbers, "
            f"with {len(self._request.ends):,} saved times",
            "Lower degree, modes, memory or noises, save fewer times, or export them as they are made.",
        )

    def frames(self) -> tuple[list[Frame], list[Array]]:
        """The frames that are held, from time 0, and their means among the unknowns."""
        degree = self._request.degree or FIRST_DEGREE
        while True:
            marcher = Marcher(self.system, self.windows, degree, self._raised, float(self._strengths.sum()))
            try:
                found = self._march(marcher)
            except StartAgain:
                degree = marcher.degree
                continue
            self._judge(marcher)
            return found

    def _march(self, marcher: Marcher) -> tuple[list[Frame], list[Array]]:
        request, discretisation, system, subspace = (
            self._request,
            self._request.discretisation,
            self.system,
            self.subspace,
        )
        room = available_bytes() / (8.0 * _COPIES_OF_STATE * system.size)

        def most_columns() -> int:
            return int(np.clip(room / len(self.windows.indices), _USUAL_COLUMNS, _MOST_COLUMNS))

        vectors = None if subspace is None else discretisation.whole_vectors(subspace.vectors)
        frames, centres = [first_frame(discretisation)], [system.initial.values[0].sum(axis=1)]
        writer = None if request.new_writer is None else request.new_writer()
        _export(writer, 0.0, frames[0])
        for position, (centre, rows) in enumerate(marcher.moments(request.ends, most_columns, self._progress)):
            t = float(discretisation.grid[request.window_steps[request.ends[position]]])
            if subspace is None:
                frame = Frame(
                    discretisation.whole_mean(centre, t), np.ascontiguousarray(discretisation.whole_vectors(rows.T).T)
                )
            else:
                mean = subspace.means[position] if subspace.means else subspace.vectors @ centre
                frame = Frame(discretisation.whole_mean(mean, t), rows, vectors)
            if writer is not None:
                _export(writer, t, frame)
                del frames[1:], centres[1:]
            frames.append(frame)
            centres.append(centre)
        return frames, centres

    def _judge(self, marcher: Marcher) -> None:
        request, system, detail, stepping = self._request, self.system, 0.0, 0.0
        if request.noises:
            white = all(is_white(term.noise) for term in request.discretisation.assembly.first_terms(request.noises))
            detail = share_beyond_modes(
                request.discretisation,
                system,
                request.shapes,
                request.window_steps,
                request.window_steps[request.ends],
                white,
            )
        if request.steps_chosen and not system.source.indices and not system.additive.indices:
            steps = np.diff(request.window_steps)[: request.ends[-1]]
            stepping = time_step_error(np.array(marcher.mean_squares), steps, request.discretisation.scheme)
        self.notes += [
            f"columns: at most {marcher.columns}",
            f"estimated shares of the variance left out: degree {marcher.degree_loss:.1e}, modes {detail:.1e}, "
            f"compression {marcher.compression_loss:.1e}",
        ]
        above = f"is above the top degree, {marcher.degree}, and the error can be several times that. Raise degree"
        findings = [
            (marcher.degree_loss, _MATTERS, f"{above}; for white noise, more windows help too"),
            (
                detail,
                _MODES_MATTER,
                "depends on the noise's detail within the windows. Use more windows, or raise modes",
            ),
            (
                marcher.compression_loss,
                _MATTERS,
                f"was lost in the compression to {marcher.columns} columns. Lower noises or memory",
            ),
            (
                stepping,
                _STEPS_MATTER,
                f"is error from the {request.window_steps[-1]:,} default time steps. Raise steps",
            ),
        ]
        self.warnings += [
            f"Roughly {100 * min(share, 0.99):.2g} % of the variance {cause}."
            for share, limit, cause in findings
            if share > limit
        ]


def _export(writer: SeriesWriter | None, t: float, frame: Frame) -> None:
    if writer is not None:
        variance = frame.variance()
        writer.add(t, {"mean": frame.mean, "variance": variance, "std": np.sqrt(variance)})
