"""From the mesh to the variance of 6,545 coefficients, in deterministic solves and in runs without noise.

`--large` adds the big meshes. The last of them needs about 20 GB.
"""

import sys
from statistics import median

import cases
from isolation import isolated

import fechaos as fc

LARGE = [("plate", 1001), ("block", 47)]
LARGEST = ("block", 101)  # SciPy's factors of this one would not fit.


def ours(case, side, noisy=True):
    cases.warm_up()
    mesh = cases.unit_mesh(case, side)

    def run():
        if noisy:
            solution = fc.solve(cases.problem(mesh), 1.0, **cases.TRUNCATION)
        else:
            solution = fc.solve(cases.problem(mesh, ()), 1.0, steps=cases.STEPS)
        solution.variance()
        return solution

    seconds, solution = cases.timed(run)
    variance = solution.total_variance()
    if noisy and side is None and abs(variance / cases.VARIANCE[case] - 1) > 2e-3:
        raise RuntimeError(f"The variance of {case} should be {cases.VARIANCE[case]}, not {variance}.")
    sizes = f"{mesh.nvertices:,} nodes, {cases.peak_gigabytes():.2f} GB, rank {solution.rank}, variance {variance:.5e}"
    return seconds, sizes


def deterministic(case, side):
    mesh = cases.unit_mesh(case, side)
    return cases.timed(lambda: cases.deterministic_solve(mesh))[0]


def compare(case, side=None, repeats=5):
    """The three take turns, so that a noisy machine slows all alike."""
    runs = []
    for _ in range(repeats):
        single = isolated(deterministic, case, side)
        seconds, sizes = isolated(ours, case, side)
        runs.append((seconds, single, isolated(ours, case, side, False)[0]))
    print(f"  {case}, {sizes}: {median(run[0] for run in runs):.1f} s")
    for column, yardstick in ((1, "deterministic solves"), (2, "runs without noise")):
        ratios = sorted(run[0] / run[column] for run in runs)
        each = median(run[column] for run in runs)
        print(f"    {median(ratios):.2f} {yardstick} of {each:.2f} s ({ratios[0]:.2f} to {ratios[-1]:.2f})", flush=True)


def largest():
    try:
        seconds, sizes = isolated(ours, *LARGEST)
    except fc.MemoryLimitError as error:
        print(f"  {LARGEST[0]} with {LARGEST[1]} nodes a side does not fit: {error}")
    else:
        print(f"  {LARGEST[0]}, {sizes}: {seconds:.0f} s")


def main(large=False):
    print("The whole stochastic solve")
    for case in cases.NODES_A_SIDE:
        compare(case)
    if large:
        for case, side in LARGE:
            compare(case, side, repeats=1)
        largest()


if __name__ == "__main__":
    main("--large" in sys.argv)
