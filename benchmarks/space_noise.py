"""Noise that is white in space and time, in process seconds: beside py-pde's sampling, if that is installed.

The equation is du = 0.1 Δu dt + √0.1 dW on a square of unit cells without flux, up to t = 10. With --large there is
only a run on 257 x 257 nodes, long enough for heat to cross the square, so that every time scale of the mesh matters.
"""

import resource
import sys
import time

import numpy as np
import skfem
from scipy.linalg import eigh
from skfem.models import laplace, mass

import fechaos as fc

DIFFUSION, INTENSITY, T_END = 0.1, 0.1, 10.0
PATHS = 20_000  # for a standard error of 1 % in the variance at a node: √(2 / paths)
TIMED_PATHS = 20
STEP = 0.025  # Explicit steps raise the variance of the rate λ by λ · step / 2, which is 1 % for the fastest.
NOISE = fc.Term(fc.White(), additive=INTENSITY**0.5, space="white")


def line(cells):
    return skfem.MeshLine(np.arange(cells + 1.0))


def exact_variance(cells, dim, t_end):
    """On this very mesh. The modes of a square are products of those of its side."""
    basis = skfem.Basis(line(cells), skfem.ElementLineP1())
    rates, vectors = eigh(DIFFUSION * laplace.assemble(basis).toarray(), mass.assemble(basis).toarray())
    doubled = np.maximum(2 * (rates if dim == 1 else np.add.outer(rates, rates)), 1e-12)
    modes = INTENSITY * -np.expm1(-doubled * t_end) / doubled
    return vectors**2 @ modes if dim == 1 else vectors**2 @ modes @ vectors.T**2


def solved(cells, dim, t_end=T_END):
    start = time.process_time()
    mesh = line(cells) if dim == 1 else skfem.MeshQuad.init_tensor(*[np.arange(cells + 1.0)] * 2)
    solution = fc.solve(fc.Problem(mesh, diffusion=DIFFUSION, terms=NOISE), t_end)
    variance = solution.variance()
    seconds = time.process_time() - start
    errors = variance / exact_variance(cells, dim, t_end)[tuple(mesh.p.round().astype(int))] - 1
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"fechaos, {cells} cells a side in {dim}D: {seconds:.1f} s, {peak:.1f} GB; error of the variance at the nodes "
        f"{errors.std():.3%} (standard deviation), {errors.mean():+.3%} (mean), {np.abs(errors).max():.3%} (worst)",
        flush=True,
    )
    return solution


def sampling(cells):
    try:
        import pde
    except ImportError:
        print("py-pde is not installed.")
        return
    state = pde.ScalarField(pde.CartesianGrid([(0, cells)] * 2, cells))
    equation = pde.DiffusionPDE(DIFFUSION, noise=INTENSITY)
    stepper = pde.solvers.EulerSolver(equation, backend="numba").make_stepper(state, STEP)
    stepper(state.copy(), 0.0, T_END)  # compiles
    start = time.process_time()
    for _ in range(TIMED_PATHS):
        stepper(state.copy(), 0.0, T_END)
    seconds = (time.process_time() - start) / TIMED_PATHS
    print(
        f"py-pde {pde.__version__}, {cells} cells a side: {seconds:.3f} s a path over {TIMED_PATHS} paths. "
        f"Extrapolated to the {PATHS:,} paths for a standard error of 1 %: {PATHS * seconds:.0f} s"
    )


def multiplied():
    """The parabolic Anderson model on a ring: its moments, and then paths for a quantile."""
    ring = fc.periodic(skfem.MeshLine(np.linspace(0, 12, 301)), "x")
    term = fc.Term(fc.White(), multiplier=1.0, space="white")
    start = time.process_time()
    point = fc.march(fc.Problem(ring, diffusion=0.5, initial=1.0, terms=term), 1.0).at(6.0)
    marched = time.process_time()
    point.quantile(0.5)
    print(
        f"a white multiplier, 300 cells: march {marched - start:.1f} s, 10,000 paths "
        f"{time.process_time() - marched:.1f} s"
    )


if __name__ == "__main__":
    fc.solve(fc.Problem(line(8), velocity=1.0, terms=NOISE), 1.0)  # loads the compiled kernels
    if "--large" in sys.argv:
        print(solved(256, 2, t_end=256.0**2))
    else:
        solved(1000, 1)
        solved(64, 2)
        sampling(64)
        multiplied()
