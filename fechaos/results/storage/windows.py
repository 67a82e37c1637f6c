"""A system and its windows as named arrays, for files."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.chaos.variables import VariableTable
from fechaos.linalg.dense import DenseSpace, DenseStack
from fechaos.linalg.sparse import SparseSpace, SparseStack, joint_pattern
from fechaos.noise.memory import Memory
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


def _read_steps(read: Callable[[str], Array]) -> Steps:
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


def _read_memory(term: int, read: Callable[[str], Array]) -> Memory:
    return Memory(
        rotations=read(f"tracks/{term}/rotations"),
        integrals=read(f"tracks/{term}/integrals"),
        carries=read(f"tracks/{term}/carries"),
        weights=read(f"tracks/{term}/weights"),
    )


def _value_arrays(name: str, value: Any) -> dict[str, Array]:
    return {name: value} if isinstance(value, np.ndarray) else _stack_arrays(name, value)


def pack(system: System, windows: Windows) -> tuple[dict[str, Any], dict[str, Array]]:
    """Plain values and arrays.

    Only the initial value of `system` may be random, and it must not depend on the noise.
    """
    arrays = _steps_arrays(system.steps)
    arrays |= {"acting": system.acting, "nodes": windows.window_steps}
    arrays |= {
        "indices": windows.indices.table,
        "variables": np.array(list(windows.indices.variables.numbers), np.int64).reshape(-1, 2),
    }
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
        "initial_indices": system.initial.indices,
        "growth_rate": system.growth_rate,
    }
    return description, arrays


def unpack(description: Mapping[str, Any], read: Callable[[str], Array]) -> tuple[System, Windows]:
    """Undo `pack`. `read(name)` gives an array."""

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
    if description["initial_indices"] is not None:
        initial = Data(tuple(tuple(map(tuple, index)) for index in description["initial_indices"]), initial.values)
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
    windows = Windows(IndexSet(read("indices"), VariableTable.of(read("variables"))), memories, read("nodes"))
    if windows.window_steps.max() >= len(system.steps.grid) or max(description["ends"]) > len(windows):
        raise ValueError("the windows do not fit the steps and the saved times")
    return system, windows
