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
from fechaos.results.storage.common import Packed, Read, by_attribute, by_key, prefixed, under
from fechaos.results.storage.expansion import pack_indices, read_indices
from fechaos.stepping.schedule import Listed, Schedule, Weighted
from fechaos.stepping.scheme import Steps
from fechaos.stepping.system import Data, System
from fechaos.stepping.windows.crossing import Windows
from fechaos.support.types import Array

# The key of each array in a file, and the attribute that holds it.
_STEPS = {
    "grid": "grid",
    "start": "start",
    "length": "length",
    "theta": "theta",
    "owner": "grid_step",
    "share": "fraction",
}
_MEMORY = {"rotations": "rotations", "integrals": "integrals", "carries": "carries", "weights": "weights"}
_SPARSE_STACK = {"starts": "starts", "columns": "columns", "entries": "entries"}
_DENSE_STACK = {"entries": "entries"}


def _value_arrays(name: str, value: Any) -> dict[str, Array]:
    if isinstance(value, np.ndarray):
        return {name: value}
    return prefixed(name, by_key(value, _SPARSE_STACK if isinstance(value, SparseStack) else _DENSE_STACK))


def pack_march(model: MarchModel) -> Packed:
    """Only the initial value of its system may be random, and it must not depend on the noise."""
    stepped = model.stepped
    system, windows = stepped.system, stepped.windows
    arrays = prefixed("steps", by_key(system.steps, _STEPS)) | pack_indices(windows.indices, system.term_count)
    arrays |= {"acting": system.acting, "nodes": windows.window_steps}
    arrays |= {"order": stepped.order, "centres": np.array(stepped.centres)}
    if isinstance(system.space, SparseSpace):
        arrays |= _value_arrays("mass", system.space.capacity)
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
        arrays |= prefixed(f"tracks/{term}", by_key(memory, _MEMORY))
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
        found = SparseStack(**by_attribute(under(name, read), _SPARSE_STACK))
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
        steps=Steps(**by_attribute(under("steps", read), _STEPS)),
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
    memories = [Memory(**by_attribute(under(f"tracks/{term}", read), _MEMORY)) for term in range(description["terms"])]
    windows = Windows(read_indices(read, description["terms"]), memories, read("nodes"))
    if windows.window_steps.max() >= len(system.steps.grid) or max(description["ends"]) > len(windows):
        raise ValueError("the windows do not fit the steps and the saved times")
    stepped = WindowPaths(frames, system, windows, read("order"), description["ends"], list(read("centres")))
    return MarchModel(times, frames, stepped)
