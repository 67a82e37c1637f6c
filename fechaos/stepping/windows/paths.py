"""Sample paths over windows: the forgotten variables take their drawn or recorded values, which leaves one column."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from fechaos.chaos.hermite import hermite
from fechaos.stepping.stepper import Stepper
from fechaos.stepping.system import System
from fechaos.stepping.windows.crossing import Windows
from fechaos.support.types import Array

_BATCH_NUMBERS = 1 << 21  # A batch's state then stays near the cache.
_PATHS_A_STREAM = 64  # Stored marches give the same samples only while this stays.


def paths_at_once(system: System, windows: Windows) -> int:
    """A power of two, so that a batch never straddles two random streams unevenly."""
    fitting = _BATCH_NUMBERS // (len(windows.indices) * system.size)
    return 2 ** int(np.log2(np.clip(fitting, 1, system.space.panel_width)))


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


def sample_paths(system: System, windows: Windows, ends: list[int], seed: int, first: int, count: int) -> Array:
    """Paths number `first` and on after each number of windows in `ends`, shape (ends, count, unknowns).

    A path depends on the seed and on its number only.
    """
    low, offset = divmod(first, _PATHS_A_STREAM)
    streams = [np.random.default_rng([seed, k]) for k in range(low, (first + count - 1) // _PATHS_A_STREAM + 1)]
    values = drawn_values(windows, partial(_normals, streams, slice(offset, offset + count)))
    return _follow(system, windows, ends, values, count)


def recorded_path(system: System, windows: Windows, end: int, increments: Array) -> Array:
    """The unknowns after `end` windows, for increments of shape (noises, steps)."""
    return _follow(system, windows, [end], _recorded_values(windows, increments), 1)[0, 0]


def _follow(system: System, windows: Windows, ends: list[int], values: Iterator[list[Array]], count: int) -> Array:
    stepper = Stepper(system, windows.indices)
    in_memory, forgotten = windows.factors
    collect = sp.csr_array((np.ones(len(in_memory)), (in_memory, np.arange(len(in_memory)))))
    state = windows.first_state(stepper, count)
    found = []
    for window, drawn in zip(range(max(ends)), values, strict=False):
        expansion = windows.cross(stepper, window, state, count)
        xi = hermite(windows.indices, np.vstack([np.zeros((0, count)), *drawn]))
        expansion *= xi[forgotten, :, None]
        state = (collect @ expansion.reshape(len(expansion), -1)).reshape(state.shape)
        if window + 1 in ends:
            found.append(np.einsum("ap,api->pi", xi[windows.remembered], state))
    return np.array(found)
