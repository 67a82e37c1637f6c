"""The call of METIS. As a script it reads a graph from standard input and writes its order to standard output."""

import sys
from typing import Any

import numpy as np
import pymetis


def dissect(starts: Any, neighbours: Any) -> Any:
    """METIS's nested dissection order. One pass of refinement leaves as little fill as ten, and is quicker."""
    options = pymetis.Options()
    options.niter = 1
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(starts, neighbours), options=options)
    return np.array(order, dtype=np.int64)


if __name__ == "__main__":
    numbers = np.frombuffer(sys.stdin.buffer.read(), np.int64).copy()
    sys.stdout.buffer.write(dissect(*np.split(numbers[1:], [numbers[0]])).tobytes())
