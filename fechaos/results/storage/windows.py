"""The system and the windows of a march in a saved file."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fechaos.chaos.variables import START
from fechaos.linalg.dense import DenseSpace, DenseStack
from fechaos.linalg.sparse import SparseSpace, SparseStack, joint_pattern
from fechaos.noise.memory import Memory
from fechaos.results.frames.frame import Frame
from fechaos.results.models.windows import MarchModel
from fechaos.results.sampling.window_paths import WindowPaths
from fechaos.results.storage.common import Packed, Read
from fechaos.results.storage.expansion import pack_indices, read_indices
from fechaos.stepping.schedule import Listed, Schedule, Weighted
from fechaos.stepping.scheme import Steps
from fechaos.stepping.system import Data, System
from fechaos.stepping.windows.crossing import Windows
from fechaos.support.types import Array


def _stack_arrays(name: str, stack: Any) -> dict[str, Array]:
    parts = ("starts", "columns", "entries") if isinstance(stack, SparseStack) else ("entries",)
    return {f"{name}/{part}": getattr(stack, part) for part in parts}


def _steps_arrays(steps: Steps) -> dict[str, Array]:
    return {
        "steps/grid": steps.grid,
        "steps/start": steps.start,
        "steps/length": steps.length,
        "steps/theta": steps.theta,
        "steps/owner": steps.grid_step,
        "steps/share": steps.fraction,
    }


def _read_steps(read: Read) -> Steps:
    return Steps(
        grid=read("steps/grid"),
        start=read("steps/start"),
        length=read("steps/length"),
        theta=read("steps/theta"),
        grid_step=read("steps/owner"),
        fraction=read("steps/share"),
    )


def _memory_arrays(term: int, memory: Memory) -> dict[str, Array]:
    return {
        f"tracks/{term}/rotations": memory.rotations,
        f"tracks/{term}/integrals": memory.integrals,
        f"tracks/{term}/carries": memory.carries,
        f"tracks/{term}/weights": memory.weights,
    }


def _read_memory(term: int, read: Read) -> Memory:
    return Memory(
        rotations=read(f"tracks/{term}/rotations"),
        integrals=read(f"tracks/{term}/integrals"),
        carries=read(f"tracks/{term}/carries"),
        weights=read(f"tracks/{term}/weights"),
    )


def _value_arrays(name: str, value: Any) -> dict[str, Array]:
    return {name: value} if isinstance(value, np.ndarray) else _stack_arrays(name, value)


def pack_march(model: MarchModel) -> Packed:
    """Only the initial value of its system may be random, and it must not depend on the noise."""
    stepped = model.stepped
    system, windows = stepped.system, stepped.windows
    arrays = _steps_arrays(system.steps) | pack_indices(windows.indices, system.term_count)
    arrays |= {"acting": system.acting, "nodes": windows.window_steps}
    arrays |= {"order": stepped.order, "centres": np.array(stepped.centres)}
    if isinstance(system.space, SparseSpace):
        arrays |= _stack_arrays("mass", system.space.capacity)
    schedules = {
        "drift": system.drift,
        "noise": system.noise,
        "initial": system.initial.values,
        "source": system.source.values,
        "additive": system.additive.values,
    }
    counts = {}
    for name, schedule in schedules.items():
        values = schedule.values if isinstance(schedule, Listed) else [schedule.parts]
        counts[name] = len(values)
        for number, value in enumerate(values):
            arrays |= _value_arrays(f"{name}/{number}", value)
        if isinstance(schedule, Weighted):
            arrays |= {f"{name}/weights": schedule.weights, f"{name}/firsts": schedule.firsts}
    for term, memory in enumerate(windows.memories):
        arrays |= _memory_arrays(term, memory)
    description = {
        "sparse": isinstance(system.space, SparseSpace),
        "terms": system.term_count,
        "additive_terms": list(system.additive.terms),
        "counts": counts,
        "weighted": [name for name, schedule in schedules.items() if isinstance(schedule, Weighted)],
        "ordinary": list(system.ordinary),
        "initial_indices": [[(system.term_count, mode) for _, mode in index] for index in system.initial.indices],
        "ends": stepped.ends,
        "growth_rate": system.growth_rate,
    }
    return description, arrays


def read_march(description: Any, read: Read, times: Array, frames: Sequence[Frame], listed: int) -> MarchModel:
    def stack(name: str) -> Any:
        if not description["sparse"]:
            return DenseStack(read(f"{name}/entries"))
        found = SparseStack(read(f"{name}/starts"), read(f"{name}/columns"), read(f"{name}/entries"))
        if found.count:
            found.matrix().check_format(full_check=True)
        return found

    def schedule(name: str, value: Callable[[str], Any]) -> Schedule:
        values = [value(f"{name}/{number}") for number in range(description["counts"][name])]
        if name in description["weighted"]:
            return Weighted(values[0], read(f"{name}/firsts"), read(f"{name}/weights"))
        return Listed(values)

    def data(name: str, terms: Sequence[int] = ()) -> Data:
        values = schedule(name, read)
        return Data(((),) * values[0].shape[1], values, tuple(terms))

    initial = data("initial")
    if (indices := description["initial_indices"]) is not None:
        initial = Data(tuple(tuple((START, mode) for _, mode in index) for index in indices), initial.values)
    drift = schedule("drift", stack)
    space: SparseSpace | DenseSpace = DenseSpace(drift[0].size)
    if description["sparse"]:
        # Paths are stepped and never measured, so the capacity stands in for the L2 product.
        capacity = stack("mass")
        space = SparseSpace(capacity, capacity, joint_pattern([capacity.matrix(), drift[0].matrix()]))
    system = System(
        steps=_read_steps(read),
        space=space,
        drift=drift,
        noise=schedule("noise", stack),
        acting=read("acting"),
        term_count=description["terms"],
        initial=initial,
        source=data("source"),
        additive=data("additive", description["additive_terms"]),
        ordinary=tuple(description["ordinary"]),
        growth_rate=description["growth_rate"],
    )
    memories = [_read_memory(term, read) for term in range(description["terms"])]
    windows = Windows(read_indices(read, description["terms"]), memories, read("nodes"))
    if windows.window_steps.max() >= len(system.steps.grid) or max(description["ends"]) > len(windows):
        raise ValueError("the windows do not fit the steps and the saved times")
    stepped = WindowPaths(frames, system, windows, read("order"), description["ends"], list(read("centres")))
    return MarchModel(times, frames, stepped)
