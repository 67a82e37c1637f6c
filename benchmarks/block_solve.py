"""The block solve against SuperLU and MKL PARDISO: 128 right-hand sides, all in the METIS order.

Run `python benchmarks/block_solve.py`. PARDISO needs the `bench` extra.
"""

import time

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass

from fechaos.linalg.lu import BlockLU
from fechaos.linalg.ordering import nested_dissection
from fechaos.linalg.threads import Threads

CASES = {"plate": (skfem.MeshTri, 2, 257), "block": (skfem.MeshTet, 3, 33)}
COLUMNS = 128
REPEATS = 5
AGREEMENT = 1e-11


def step_matrix(case):
    """The matrix of a Crank-Nicolson step, without the boundary nodes."""
    kind, dim, side = CASES[case]
    mesh = kind.init_tensor(*[np.linspace(0, 1, side)] * dim)
    basis = skfem.Basis(mesh, mesh.elem())
    free = basis.complement_dofs(basis.get_dofs())
    return (mass.assemble(basis) + 0.02 / 128 * laplace.assemble(basis))[free][:, free]


def timed(function, repeats=1):
    """The result of `function`, and its shortest time."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def ours(matrix, rhs):
    lu, factoring = timed(lambda: BlockLU(matrix), 2)
    return factoring, *timed(lambda: lu.solve(rhs), REPEATS)


def superlu(matrix, rhs):
    """SuperLU at the best of several panel widths."""
    options = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    lu, factoring = timed(lambda: splu(matrix.tocsc(), **options))
    trials = []
    for count in (1, 4, 16):
        panels = np.split(np.asfortranarray(rhs), count, axis=1)
        trials.append(timed(lambda panels=panels: [lu.solve(panel) for panel in panels], 2))
    parts, seconds = min(trials, key=lambda trial: trial[1])
    return factoring, np.hstack(parts), seconds


def pardiso(matrix, rhs):
    """PARDISO as a general and as a positive definite solver, whichever solves faster. It finds its own order."""
    from pypardiso import PyPardisoSolver
    from scipy.sparse import triu

    columns, trials = np.asfortranarray(rhs), []
    for kind, stored in ((11, matrix.copy()), (2, triu(matrix, format="csr"))):
        solver = PyPardisoSolver(mtype=kind)
        _, factoring = timed(lambda solver=solver, stored=stored: solver.factorize(stored))
        trials.append((factoring, *timed(lambda solver=solver, stored=stored: solver.solve(stored, columns), 3)))
        solver.free_memory(everything=True)
    return min(trials, key=lambda trial: trial[2])


def compare(case):
    """Print the times of one case, and return them in seconds with the speed-up over the best peer."""
    unordered = step_matrix(case)
    order, ordering = timed(lambda: nested_dissection(unordered), 2)
    matrix = unordered[order][:, order].sorted_indices()
    rhs = np.random.default_rng(0).standard_normal((matrix.shape[0], COLUMNS))
    print(f"{case}: {len(rhs):,} unknowns, {COLUMNS} right-hand sides, ordered in {ordering:.3f} s")
    seconds, reference = {}, None
    for name, solver in (("fechaos", ours), ("SuperLU", superlu), ("PARDISO", pardiso)):
        try:
            factoring, solution, seconds[name] = solver(matrix, rhs)
        except ImportError:
            print(f"  {name} is not installed")
            continue
        reference = solution if reference is None else reference
        if not abs(solution - reference).max() <= AGREEMENT * abs(reference).max():
            raise RuntimeError(f"{name} and fechaos disagree on {case}.")
        ratio = seconds[name] / seconds["fechaos"]
        print(f"  {name:8} factor {factoring:6.3f} s   solve {seconds[name]:6.3f} s   {ratio:5.1f} x")
    speed_up = min(value for name, value in seconds.items() if name != "fechaos") / seconds["fechaos"]
    print(f"  {speed_up:.1f} times as fast as the best peer")
    return seconds | {"speed-up": speed_up}


def main():
    """Run both cases, and return their figures by name."""
    print(f"Block solve on {Threads().count} threads")
    return {case: compare(case) for case in CASES}


if __name__ == "__main__":
    main()
