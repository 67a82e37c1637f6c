"""The benchmark problems, and the deterministic solve that their times are measured in."""

import resource
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass

import fechaos as fc

DIFFUSION, STEPS = 0.02, 64
TRUNCATION = {"steps": STEPS, "degree": 3, "modes": 4}
WAVE_NUMBERS = [(1, 0), (0, 1), (1, 1), (2, 0), (0, 2), (2, 1), (1, 2), (2, 2)]
NODES_A_SIDE = {"plate": 257, "block": 33}
VARIANCE = {"plate": 1.1191e-2, "block": 3.955e-3}


def unit_mesh(case: str, side: int | None = None) -> skfem.Mesh:
    """The unit square for "plate", and the unit cube for "block"."""
    ticks = np.linspace(0, 1, side or NODES_A_SIDE[case])
    return skfem.MeshTri.init_tensor(ticks, ticks) if case == "plate" else skfem.MeshTet.init_tensor(*[ticks] * 3)


def bump(x: np.ndarray) -> np.ndarray:
    return (4 * x * (1 - x)).prod(axis=0)


def wave(number: int) -> Callable[[np.ndarray], np.ndarray]:
    along, across = np.pi * np.array(WAVE_NUMBERS[number])
    return lambda x: 0.6 / (number + 1) * np.cos(along * x[0]) * np.cos(across * x[-1])


def problem(mesh: skfem.Mesh, noises: Sequence[Any] = (fc.Fractional(0.75),) * 8) -> fc.Problem:
    terms = [fc.Term(noise, multiplier=wave(number)) for number, noise in enumerate(noises)]
    return fc.Problem(mesh, diffusion=DIFFUSION, initial=bump, dirichlet=0.0, terms=terms)


def scipy_step(mesh: skfem.Mesh, length: float) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """Assemble with scikit-fem and factor with SuperLU. Returns a Crank–Nicolson step, and the initial value.

    The inner nodes are found from their coordinates, so that scikit-fem's slow table of facets does not flatter us.
    """
    basis = skfem.Basis(mesh, mesh.elem())
    inner = np.flatnonzero(((mesh.p > 0) & (mesh.p < mesh.p.max(axis=1, keepdims=True))).all(axis=0))
    weights, stiffness = (form.assemble(basis)[inner][:, inner] for form in (mass, laplace))
    implicit = (weights + DIFFUSION * length / 2 * stiffness).tocsc()
    factors = splu(implicit, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return lambda values: 2 * factors.solve(weights @ values) - values, bump(mesh.p[:, inner])


def deterministic_solve(mesh: skfem.Mesh, steps: int = STEPS, t_end: float = 1.0) -> np.ndarray:
    step, values = scipy_step(mesh, t_end / steps)
    for _ in range(steps):
        values = step(values)
    return values


def warm_up() -> None:
    """Load the compiled kernels."""
    fc.solve(problem(unit_mesh("plate", 9)), 1.0, **TRUNCATION, reduce=1e-3)


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1e-9 if sys.platform == "darwin" else 1.024e-6)
