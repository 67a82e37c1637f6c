"""The block solve against SuperLU and MKL PARDISO: 128 right-hand sides, all in the METIS order.

Run `python benchmarks/block_solve.py`. PARDISO needs the `bench` extra.
"""

import cases
import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass

from fechaos.linalg.lu.block import BlockLU
from fechaos.linalg.lu.ordering import nested_dissection
from fechaos.support.threads import Threads

COLUMNS = 128
REPEATS = 5
AGREEMENT = 1e-11


def step_matrix(case):
    """The matrix of a Crank-Nicolson step, without the boundary nodes."""
    mesh = cases.unit_mesh(case)
    basis = skfem.Basis(mesh, mesh.elem())
    free = basis.complement_dofs(basis.get_dofs())
    return (mass.assemble(basis) + cases.DIFFUSION / (2 * cases.STEPS) * laplace.assemble(basis))[free][:, free]


def best_of(function, repeats=1):
    """The result of `function`, and its shortest time."""
    seconds, result = min((cases.timed(function) for _ in range(repeats)), key=lambda run: run[0])
    return result, seconds


def ours(matrix, rhs):
    lu, factoring = best_of(lambda: BlockLU(matrix), 2)
    return factoring, *best_of(lambda: lu.solve(rhs), REPEATS)


def superlu(matrix, rhs):
    """SuperLU at the best of several panel widths."""
    options = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    lu, factoring = best_of(lambda: splu(matrix.tocsc(), **options))
    trials = []
    for count in (1, 4, 16):
        panels = np.split(np.asfortranarray(rhs), count, axis=1)
        trials.append(best_of(lambda panels=panels: [lu.solve(panel) for panel in panels], 2))
    parts, seconds = min(trials, key=lambda trial: trial[1])
    return factoring, np.hstack(parts), seconds


def pardiso(matrix, rhs):
    """PARDISO as a general and as a positive definite solver, whichever solves faster. It finds its own order."""
    from pypardiso import PyPardisoSolver
    from scipy.sparse import triu

    columns, trials = np.asfortranarray(rhs), []
    for kind, stored in ((11, matrix.copy()), (2, triu(matrix, format="csr"))):
        solver = PyPardisoSolver(mtype=kind)
        _, factoring = best_of(lambda solver=solver, stored=stored: solver.factorize(stored))
        trials.append((factoring, *best_of(lambda solver=solver, stored=stored: solver.solve(stored, columns), 3)))
        solver.free_memory(everything=True)
    return min(trials, key=lambda trial: trial[2])


def compare(case):
    """Print the times of one case, and return them in seconds with the speed-up over the best peer."""
    unordered = step_matrix(case)
    order, ordering = best_of(lambda: nested_dissection(unordered), 2)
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
    return {case: compare(case) for case in cases.NODES_A_SIDE}


if __name__ == "__main__":
    main()
