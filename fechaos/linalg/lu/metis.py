"""The call of METIS. As a script it reads a graph from standard input and writes its order to standard output."""

import re
import sys
from functools import cache
from importlib import import_module, metadata
from typing import Any

import numpy as np

_OLDEST = (2025, 2)  # Earlier versions crash in the call below.


@cache
def is_usable() -> bool:
    """Whether a recent PyMetis is installed. It has no wheels for some platforms."""
    try:
        if tuple(map(int, re.findall("[0-9]+", metadata.version("pymetis"))[:2])) < _OLDEST:
            return False
        import_module("pymetis")
    except ImportError:
        return False
    return True


def dissect(starts: Any, neighbours: Any) -> Any:
    """METIS's nested dissection order. One pass of refinement leaves as little fill as ten, and is quicker."""
    import pymetis

    options = pymetis.Options()
    options.niter = 1
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(starts, neighbours), options=options)
    return np.array(order, dtype=np.int64)


if __name__ == "__main__":
    numbers = np.frombuffer(sys.stdin.buffer.read(), np.int64).copy()
    sys.stdout.buffer.write(dissect(*np.split(numbers[1:], [numbers[0]])).tobytes())
