"""Stepping all 6,545 coefficients on the full mesh. A few steps are timed and scaled to 64.

The peer is SciPy's share of the same work: only the mass products and the SuperLU solves, without any coupling.
"""

import time
import warnings
from unittest.mock import patch

import cases
import numpy as np
from isolation import isolated

import fechaos as fc
from fechaos.support.progress import Progress

COEFFICIENTS, TIMED_STEPS = 6545, 5


def ours(case):
    cases.warm_up()
    mesh, stages = cases.unit_mesh(case), []
    with (
        patch.object(Progress, "stage", lambda _, name, total: stages.append((name, []))),
        patch.object(Progress, "tick", lambda _: stages[-1][1].append(time.perf_counter())),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", fc.AccuracyWarning)  # four modes are few for so early a time
        options = cases.TRUNCATION | {"times": [TIMED_STEPS / cases.STEPS], "reduce": False}
        seconds, _ = cases.timed(lambda: fc.solve(cases.problem(mesh), 1.0, **options))
    [ticks] = (ticks for name, ticks in stages if name.startswith("Stepping"))
    each = np.diff(ticks[1:]).mean()  # the first two steps are taken in halves
    return seconds + each * (cases.STEPS - TIMED_STEPS), cases.peak_gigabytes() / (8e-9 * COEFFICIENTS * mesh.nvertices)


def scipy_floor(case):
    step, start = cases.scipy_step(cases.unit_mesh(case), 1 / cases.STEPS)
    block = np.outer(start, np.linspace(1, 2, 32))
    return min(cases.timed(lambda: step(block))[0] for _ in range(5)) * COEFFICIENTS / 32 * cases.STEPS


def main():
    print("Stepping on the full mesh, scaled to 64 steps")
    for case in cases.NODES_A_SIDE:
        seconds, memory = isolated(ours, case)
        theirs = isolated(scipy_floor, case)
        print(f"  {case}: {seconds:.0f} s, peak memory {memory:.2f} times the coefficients")
        print(f"    SciPy's solves alone: {theirs:.0f} s, {theirs / seconds:.1f} times as long", flush=True)


if __name__ == "__main__":
    main()
