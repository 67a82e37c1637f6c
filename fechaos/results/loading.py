"""Opens a saved solution."""

import os
from typing import Any

from fechaos.io.hdf5.store import open_store
from fechaos.results.marched import MarchedSolution
from fechaos.results.moments import MomentSolution
from fechaos.results.solution import Solution
from fechaos.results.storage import read_parts
from fechaos.support.errors import MeshError

KINDS: dict[str, Any] = {kind._kind: kind for kind in (Solution, MarchedSolution, MomentSolution)}


def load_solution(path: str | os.PathLike[str]) -> Any:
    """The solution that `solution.save(path)` wrote. It needs neither the problem nor any of its functions."""
    with open_store(path) as store:
        kind = store.description["kind"]
        if kind not in KINDS:
            raise MeshError(f"Cannot load {path}: it holds a newer kind of solution, {kind!r}. Upgrade fechaos.")
        return KINDS[kind]._unpacked(read_parts(store), store)
