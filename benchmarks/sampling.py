"""Euler–Maruyama paths on fechaos's own LU and kernels: the peer of `monte_carlo.py`."""

import time

import numba
import numpy as np
from scipy.stats import norm, qmc

from fechaos.discrete.budget import DEFAULT_TOL, ErrorBudget
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.run import Run
from fechaos.fem.problem import assembly_of
from fechaos.linalg.simd.kernels import NO_MIDDLES, finish_step
from fechaos.linalg.simd.lanes import LANES, load, multiply_add, repeat, store
from fechaos.probes.subspace.reduction import Reduction, Workload
from fechaos.probes.subspace.search import find_subspace
from fechaos.stepping.grid import TimeGrid
from fechaos.support.progress import Progress
from fechaos.support.threads import Threads

PANEL = 32
DENSE_PANEL = 256  # paths at once in the subspace, for the sake of BLAS


@numba.njit(nogil=True, fastmath=True)
def add_noise(starts, columns, entries, increments, values, out):
    """out[:, p] += Σ_l increments[l, p] B_l values[:, p], for a multiple of four matrices."""
    width, count, flat = out.shape[1], entries.shape[1], entries.reshape(-1)
    for row in range(len(out)):
        for tile in range(0, width, LANES):
            total = load(out, row * width + tile)
            for first in range(0, count, 4):
                a = b = c = d = repeat(0.0)
                for entry in range(starts[row], starts[row + 1]):
                    value, at = load(values, columns[np.uint64(entry)] * width + tile), entry * count + first
                    a = multiply_add(a, repeat(flat[np.uint64(at)]), value)
                    b = multiply_add(b, repeat(flat[np.uint64(at + 1)]), value)
                    c = multiply_add(c, repeat(flat[np.uint64(at + 2)]), value)
                    d = multiply_add(d, repeat(flat[np.uint64(at + 3)]), value)
                for offset, product in enumerate((a, b, c, d)):
                    total = multiply_add(total, load(increments, (first + offset) * width + tile), product)
            store(out, row * width + tile, total)


class Sampler:
    """Crank–Nicolson in the drift, and the noise explicit. Its set-up is left out of its time."""

    setup = 0.0

    def __init__(self, problem, steps):
        self.discretisation = Discretisation(assembly_of(problem), np.array([0.0, 1.0]), 1.0, "crank-nicolson")
        self.system = self.discretisation.operators(len(problem.terms)).on(TimeGrid.even(np.linspace(0, 1, steps + 1)))
        self.factor, self.noise = self.system.factor(0), self.system.noise[0]

    def _sums(self, increments):
        values = np.repeat(self.system.initial.values[0], PANEL, axis=1)
        stage, noise = np.empty_like(values), self.noise
        for step in np.ascontiguousarray(increments / 2):
            self.system.space.capacity_times(values, stage)
            add_noise(noise.starts, noise.columns, noise.entries, step, values, stage)
            self.factor.solve_panel(stage)
            finish_step(values, stage, 0.5, NO_MIDDLES, 0)
        return np.array([values.sum(axis=1), np.einsum("ij,ij->i", values, values)])

    def sums(self, increments):
        """Σ u and Σ u² of each panel of paths, for increments of shape (steps, noises, paths)."""
        with Threads() as threads:
            return np.array(threads.map(self._sums, np.split(increments, increments.shape[2] // PANEL, axis=2)))

    def variance(self, sums):
        count, (first, second) = PANEL * len(sums), sums.sum(axis=0)
        return self.discretisation.whole_vectors(((second - first**2 / count) / (count - 1))[:, None])[:, 0]


class SubspaceSampler:
    """The same scheme in the subspace that fechaos finds for itself. Finding it takes `setup` seconds."""

    def __init__(self, make_problem, steps):
        start = time.perf_counter()
        self.discretisation = Discretisation(assembly_of(make_problem()), np.array([0.0, 1.0]), 1.0, "crank-nicolson")
        grid = TimeGrid.even(np.linspace(0, 1, steps + 1))
        count = self.discretisation.assembly.term_count
        with Threads():
            run = Run.of(self.discretisation, count, ErrorBudget(DEFAULT_TOL), grid, Progress())
            found = find_subspace(run, Reduction.of(True), Workload(steps, 0))
        self.vectors, self.system = found.operators.vectors, found.operators.on(grid)
        self.setup = time.perf_counter() - start

    def _sums(self, increments):
        factor, size = self.system.factor(0), self.system.size
        values = np.repeat(self.system.initial.values[0], increments.shape[2], axis=1)
        noise = np.hstack(self.system.noise[0].entries)
        for step in increments / 2:
            stage = values + noise @ (step[:, None] * values).reshape(-1, values.shape[1])
            factor.solve_panel(stage)
            values = 2 * stage - values
        panels = values.reshape(size, -1, PANEL).swapaxes(0, 1)
        return np.concatenate([panels.sum(axis=2, keepdims=True), panels @ panels.swapaxes(1, 2)], axis=2)

    def sums(self, increments):
        """Σ u beside Σ u uᵀ, for each panel of paths."""
        with Threads() as threads:
            parts = np.split(increments, max(increments.shape[2] // DENSE_PANEL, 1), axis=2)
            return np.concatenate(threads.map(self._sums, parts))

    def variance(self, sums):
        count, total = PANEL * len(sums), sums.sum(axis=0)
        covariance = (total[:, 1:] - np.outer(total[:, 0], total[:, 0]) / count) / (count - 1)
        variance = np.einsum("ij,ij->i", self.vectors @ covariance, self.vectors)
        return self.discretisation.whole_vectors(variance[:, None])[:, 0]


def random_increments(steps, noises, paths, seed):
    return np.random.default_rng(seed).standard_normal((steps, noises, paths)) / np.sqrt(steps)


def sobol_increments(steps, noises, paths, seed):
    """Scrambled Sobol points, whose first coordinates set the ends of the paths and the next their middles."""
    points = qmc.Sobol(steps * noises, seed=seed).random(paths)
    normals = iter(norm.ppf(np.clip(points, 1e-12, 1 - 1e-12)).T.reshape(steps, noises, paths))
    path, span = np.zeros((steps + 1, noises, paths)), steps
    path[steps] = next(normals)
    while span > 1:
        for left in range(0, steps, span):
            middle = (path[left] + path[left + span]) / 2
            path[left + span // 2] = middle + np.sqrt(span / steps) / 2 * next(normals)
        span //= 2
    return np.diff(path, axis=0)
