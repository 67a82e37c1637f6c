"""From the mesh to the variance of 6,545 coefficients, in deterministic solves. `--large` adds the big meshes."""

import sys
from statistics import median

import cases
from isolation import isolated

import fechaos as fc

LARGE = [("plate", 317), ("plate", 1001), ("block", 27), ("block", 59)]


def stochastic(case, side):
    cases.warm_up()
    mesh = cases.unit_mesh(case, side)

    def run():
        solution = fc.solve(cases.problem(mesh), 1.0, **cases.TRUNCATION)
        solution.variance()
        return solution

    seconds, solution = cases.timed(run)
    return seconds, cases.peak_gigabytes(), mesh.nvertices, solution.rank, solution.total_variance()


def deterministic(case, side):
    mesh = cases.unit_mesh(case, side)
    return cases.timed(lambda: cases.deterministic_solve(mesh))[0]


def compare(case, side=None, repeats=3):
    """The two take turns, so that a noisy machine slows both alike."""
    runs = [(isolated(deterministic, case, side), *isolated(stochastic, case, side)) for _ in range(repeats)]
    single, seconds, peak, nodes, rank, variance = (median(column) for column in zip(*runs, strict=True))
    ratios = sorted(run[1] / run[0] for run in runs)
    print(f"  {case}, {nodes:,} nodes: {seconds:.1f} s against {single:.2f} s, {median(ratios):.2f} solves", end=" ")
    print(f"({ratios[0]:.2f} to {ratios[-1]:.2f}), {peak:.2f} GB, rank {rank}, variance {variance:.5e}", flush=True)
    if side is None and abs(variance / cases.VARIANCE[case] - 1) > 2e-3:
        raise RuntimeError(f"The variance of {case} should be {cases.VARIANCE[case]}.")


def main(large=False):
    print("The whole stochastic solve")
    for case in cases.NODES_A_SIDE:
        compare(case)
    for case, side in LARGE if large else []:
        compare(case, side, repeats=1)


if __name__ == "__main__":
    main("--large" in sys.argv)
