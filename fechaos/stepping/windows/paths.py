"""Sample paths over windows: the forgotten variables take their drawn or recorded values, which leaves one column.

Where every product is ordinary, a path needs no expansion. It solves the equation with the noise that was drawn.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from fechaos.chaos.hermite import hermite
from fechaos.stepping.pathwise import PROBE_GROUP, NoisePaths, Probes
from fechaos.stepping.stepper import Stepper
from fechaos.stepping.system import System
from fechaos.stepping.windows.crossing import Windows
from fechaos.support.types import Array

_BATCH_NUMBERS = 1 << 21  # A batch's state then stays near the cache.
_SERIES_ACCURACY = 1e-4  # of the noise's effect in one step, as small as the error of the scheme
_PATHS_A_STREAM = 64  # Stored marches give the same samples only while this stays.


def paths_at_once(system: System, windows: Windows) -> int:
    """A power of two, so that a batch never straddles two random streams unevenly."""
    fitting = _BATCH_NUMBERS // (len(windows.indices) * system.size)
    if _is_pathwise(system):
        fitting = _BATCH_NUMBERS // max(system.size, int(windows.window_steps[-1]) * system.term_count)
    return 2 ** int(np.log2(np.clip(fitting, 1, system.space.panel_width)))


def _is_pathwise(system: System) -> bool:
    return 0 < len(system.ordinary) == len(system.acting)


def drawn_values(windows: Windows, normals: Callable[[int], Array]) -> Iterator[list[Array]]:
    """For each window, each noise's variables v. `normals(count)` gives so many rows of independent draws."""
    values = [normals(memory.count) for memory in windows.memories]
    for window in range(len(windows)):
        values = [
            memory.rotations[window] @ np.vstack([earlier[: memory.count], normals(memory.width - memory.count)])
            for memory, earlier in zip(windows.memories, values, strict=True)
        ]
        yield values


def _recorded_values(windows: Windows, increments: Array) -> Iterator[list[Array]]:
    values = [np.zeros((memory.count, 1)) for memory in windows.memories]
    for window in range(len(windows)):
        steps = windows.steps(window)
        values = [
            memory.carries[window] @ earlier[: memory.count] + memory.weights[steps].T @ recorded[steps, None]
            for memory, earlier, recorded in zip(windows.memories, values, increments, strict=True)
        ]
        yield values


def _normals(streams: list[np.random.Generator], columns: slice, count: int) -> Array:
    return np.hstack([stream.standard_normal((count, _PATHS_A_STREAM)) for stream in streams])[:, columns]


def _path_normals(seed: int, first: int, count: int) -> Callable[[int], Array]:
    """A function that draws the next so many normals for each of some paths."""
    low, offset = divmod(first, _PATHS_A_STREAM)
    streams = [np.random.default_rng([seed, k]) for k in range(low, (first + count - 1) // _PATHS_A_STREAM + 1)]
    return partial(_normals, streams, slice(offset, offset + count))


def sample_paths(system: System, windows: Windows, ends: list[int], seed: int, first: int, count: int) -> Array:
    """Paths number `first` and on after each number of windows in `ends`, shape (ends, count, unknowns).

    A path depends on the seed and on its number only.
    """
    normals = _path_normals(seed, first, count)
    mean, random = system.start()
    starts = mean[:, None] + random @ normals(random.shape[1])
    return _follow(system, windows, ends, drawn_values(windows, normals), starts)


def start_variables(system: System, seed: int, count: int) -> Array:
    """The variables of a random start that the first `count` paths draw, shape (variables, count)."""
    return _path_normals(seed, 0, count)(system.start()[1].shape[1])


def recorded_path(system: System, windows: Windows, end: int, increments: Array) -> Array:
    """The unknowns after `end` windows, for increments of shape (noises, steps), from the mean start."""
    return _follow(system, windows, [end], _recorded_values(windows, increments), system.start()[0][:, None])[0, 0]


def _follow(system: System, windows: Windows, ends: list[int], values: Iterator[list[Array]], starts: Array) -> Array:
    if _is_pathwise(system):
        return _solve_paths(system, windows, ends, values, starts)
    count = starts.shape[1]
    stepper = Stepper(system, windows.indices)
    in_memory, forgotten = windows.factors
    collect = sp.csr_array((np.ones(len(in_memory)), (in_memory, np.arange(len(in_memory)))))
    state = windows.first_state(starts)
    found = []
    for window, drawn in zip(range(max(ends)), values, strict=False):
        expansion = windows.cross(stepper, window, state, count)
        xi = hermite(windows.indices, np.vstack([np.zeros((0, count)), *drawn]))
        expansion *= xi[forgotten, :, None]
        state = (collect @ expansion.reshape(len(expansion), -1)).reshape(state.shape)
        if window + 1 in ends:
            found.append(np.einsum("ap,api->pi", xi[windows.remembered], state))
    return np.array(found)


def _solve_paths(
    system: System, windows: Windows, ends: list[int], values: Iterator[list[Array]], starts: Array
) -> Array:
    count = starts.shape[1]
    spare = -count % PROBE_GROUP
    increments = np.zeros((windows.window_steps[max(ends)], len(windows.memories), count + spare), complex)
    for window, drawn in zip(range(max(ends)), values, strict=False):
        steps = windows.steps(window)
        for term, (memory, variables) in enumerate(zip(windows.memories, drawn, strict=True)):
            increments[steps, term, :count] = memory.integrals[steps] @ variables
    paths = Probes(system, NoisePaths(increments), np.pad(starts, ((0, 0), (0, spare))))
    substeps = [system.steps.before(windows.window_steps[end]) for end in ends]
    return np.array([found.real[:, :count].T for found in paths.at(substeps, _SERIES_ACCURACY)])
