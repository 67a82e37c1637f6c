"""A system and its windows as named arrays, for files."""

from collections.abc import Mapping
from typing import Any

from fechaos.chaos.indices import IndexSet
from fechaos.linalg.dense import DenseSpace, DenseStack
from fechaos.linalg.sparse import SparseSpace, SparseStack, joint_pattern
from fechaos.noise.memory import Memory
from fechaos.stepping.schedule import Schedule
from fechaos.stepping.scheme import Steps
from fechaos.stepping.system import Data, System
from fechaos.stepping.windows.crossing import Windows
from fechaos.support.types import Array

_DATA = ("initial", "source", "additive")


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


def _read_steps(read: Any) -> Steps:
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


def _read_memory(term: int, read: Any) -> Memory:
    return Memory(
        rotations=read(f"tracks/{term}/rotations"),
        integrals=read(f"tracks/{term}/integrals"),
        carries=read(f"tracks/{term}/carries"),
        weights=read(f"tracks/{term}/weights"),
    )


def pack(system: System, windows: Windows) -> tuple[dict[str, Any], dict[str, Array]]:
    """Plain values and arrays. The data of `system` must not depend on the noise."""
    arrays = _steps_arrays(system.steps)
    arrays |= {"acting": system.acting, "nodes": windows.window_steps}
    arrays |= {"indices": windows.indices.table, "variables": windows.indices.variables}
    if isinstance(system.space, SparseSpace):
        arrays |= _stack_arrays("mass", system.space.capacity)
    counts = {}
    for name in ("drift", "noise", *_DATA):
        part = getattr(system, name)
        values = (part.values if name in _DATA else part).values(len(system.steps))
        counts[name] = len(values)
        for substep, value in enumerate(values):
            arrays |= {f"{name}/{substep}": value} if name in _DATA else _stack_arrays(f"{name}/{substep}", value)
    for term, memory in enumerate(windows.memories):
        arrays |= _memory_arrays(term, memory)
    sparse = isinstance(system.space, SparseSpace)
    description = {"sparse": sparse, "terms": system.term_count, "additive_terms": list(system.additive.terms)}
    return description | {"counts": counts}, arrays


def unpack(description: Mapping[str, Any], read: Any) -> tuple[System, Windows]:
    """Undo `pack`. `read(name)` gives an array."""

    def stack(name: str) -> Any:
        if not description["sparse"]:
            return DenseStack(read(f"{name}/entries"))
        found = SparseStack(*(read(f"{name}/{part}") for part in ("starts", "columns", "entries")))
        if found.count:
            found.matrix().check_format(full_check=True)
        return found

    def schedule(name: str) -> Schedule:
        return Schedule.of(
            [(read if name in _DATA else stack)(f"{name}/{i}") for i in range(description["counts"][name])]
        )

    def data(name: str) -> Data:
        values = schedule(name)
        return Data(
            ((),) * values[0].shape[1], values, tuple(description["additive_terms"]) if name == "additive" else ()
        )

    drift = schedule("drift")
    space: SparseSpace | DenseSpace = DenseSpace(drift[0].size)
    if description["sparse"]:
        # Paths are stepped and never measured, so the capacity stands in for the L2 product.
        capacity = stack("mass")
        space = SparseSpace(capacity, capacity, joint_pattern([capacity.matrix(), drift[0].matrix()]))
    system = System(
        _read_steps(read), space, drift, schedule("noise"), read("acting"), description["terms"], *map(data, _DATA)
    )
    memories = [_read_memory(term, read) for term in range(description["terms"])]
    return system, Windows(IndexSet(read("indices"), read("variables")), memories, read("nodes"))
