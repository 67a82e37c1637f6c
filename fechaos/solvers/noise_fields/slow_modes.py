"""A Gaussian field on a large mesh: its slow modes exactly, and the rest from sample paths.

Take test vectors Z with Zᵀ P Z = 1, for the covariance P of u. Then

    u = P Z (Zᵀ u) + r,

where Zᵀ u is standard normal and independent of r. The first part is known without sampling, and the covariance of r is
estimated from N paths. That has no bias for any Z, and its standard error at a node is √(2 / N) of the variance of r.
Z comes from a step of subspace iteration on P, so that r is small. It includes the average of each component.
"""

import math

import numpy as np

from fechaos.discrete.budget import DEFAULT_TOL, ErrorBudget
from fechaos.discrete.field_grid import AdditiveField
from fechaos.solvers.findings import Findings
from fechaos.stepping.noise_fields.paths import FieldPaths, random_signs
from fechaos.stepping.noise_fields.stepped import SteppedCovariance
from fechaos.support.progress import Progress
from fechaos.support.scales import FAINT_VARIANCE
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_MODES = 96  # Each costs as much as four paths, and the variance that is left falls only as their logarithm in 2D.
_LEAST_PATHS = 256  # for a standard error of 9 % at the very worst
_ENOUGH = 0.6  # of tol: the standard error that the paths give a node whose variance is all sampled
_PATH_SECONDS = 100.0  # by the cost model, and
_PATH_BYTES = 1.5e9  # for their values: the limits at the default tol. Both grow as 1 / tol².
_NEGLIGIBLE = 1e-10  # of the largest eigenvalue of Zᵀ P Z


class SlowModes:
    """`add` the covariance of one saved time after another, and then `sample`. A column of it costs `pass_seconds`."""

    def __init__(self, source: AdditiveField, number: int, budget: ErrorBudget, pass_seconds: float) -> None:
        self._discretisation = discretisation = source.discretisation
        self._mass = discretisation.space.mass.matrix()
        self._name = f"Term {number}"
        self._budget = budget
        self._is_white = source.field.is_white
        self._generator = np.random.default_rng([Stream.FIELD_REST, *self._name.encode()])
        self._saved = saved = len(discretisation.times) - 1
        self._dofs = discretisation.dofs
        self._effort = (DEFAULT_TOL / budget.tol) ** 2
        self._most_paths = self._affordable(saved * pass_seconds / 2)
        self.seconds = pass_seconds * ((saved + 1) * _MODES + saved * self._most_paths / 2)
        self._directions: Array | None = None
        self._tests: list[Array] = []
        self._images: list[Array] = []

    @property
    def most_rows(self) -> int:
        return _MODES + self._discretisation.space.component_count + self._most_paths

    @property
    def working_bytes(self) -> float:
        return 8.0 * self._dofs * _MODES * (2 * self._saved + 4)

    def add(self, covariance: SteppedCovariance) -> None:
        discretisation, space = self._discretisation, self._discretisation.space
        if self._directions is None:  # Later saved times go on from the modes of the one before.
            start = self._generator.standard_normal((space.size, _MODES)) * space.root_volumes
            self._directions = covariance.times(start)
        volumes = (discretisation.assembly.mass @ np.ones(self._dofs))[discretisation.order, None]
        averages = (space.components[:, None] == np.unique(space.components)) * volumes
        tests = np.linalg.qr(np.hstack([averages, self._mass @ self._directions]))[0]
        images = covariance.times(tests)
        core = tests.T @ images
        values, vectors = np.linalg.eigh((core + core.T) / 2)
        self._directions = images @ vectors[:, -_MODES:]
        kept = values > _NEGLIGIBLE * max(values[-1], np.finfo(float).tiny)
        scaled = vectors[:, kept] / np.sqrt(values[kept])
        self._tests.append(tests @ scaled)
        self._images.append(images @ scaled)

    def sample(self, paths: FieldPaths, findings: Findings, progress: Progress) -> list[Array]:
        """The rows at each saved time after 0. Their sampling error joins the `findings`."""
        order = self._discretisation.order
        most = min(self._most_paths, self._affordable(paths.seconds))
        rows = [np.zeros((images.shape[1] + most, self._dofs)) for images in self._images]
        exact = np.array([np.sum(images**2, axis=1) for images in self._images])
        squares = np.zeros(exact.shape)
        norms = np.zeros((self._saved, most))
        draw = random_signs(self._generator)
        progress.stage(f"Sampling {self._name.lower()}", math.ceil(most / paths.at_once))
        count = 0
        while count < most:
            batch = slice(count, min(count + paths.at_once, most))
            for position, state in enumerate(paths.states(draw, batch.stop - count)):
                images = self._images[position]
                rest = state - images @ (self._tests[position].T @ state)
                rows[position][images.shape[1] :][batch, order] = rest.T
                squares[position] += np.sum(rest**2, axis=1)
                norms[position, batch] = np.sum(rest * (self._mass @ rest), axis=0)
            count = batch.stop
            progress.tick()
            if count >= _LEAST_PATHS and _node_error(exact, squares, count) <= self._budget.time_grid_aim:
                break
        for position, images in enumerate(self._images):
            rows[position] = filled = rows[position][: images.shape[1] + count]
            filled[: images.shape[1], order] = images.T
            filled[images.shape[1] :] /= math.sqrt(count)
        self._report(_node_error(exact, squares, count), norms[:, :count], findings)
        return rows

    def _affordable(self, path_seconds: float) -> int:
        wanted = 2 / (_ENOUGH * DEFAULT_TOL) ** 2
        limit = min(wanted, _PATH_SECONDS / path_seconds, _PATH_BYTES / (8 * self._dofs * self._saved))
        return max(int(self._effort * limit), _LEAST_PATHS)

    def _report(self, node_error: float, norms: Array, findings: Findings) -> None:
        count = norms.shape[1]
        exact = np.array([np.sum(images * (self._mass @ images)) for images in self._images])
        totals = exact + norms.mean(axis=1) + np.finfo(float).tiny
        total_error = np.max(norms.std(axis=1) / math.sqrt(count) / totals)
        findings.notes.append(
            f"{self._name}: {self._images[-1].shape[1]} slow modes hold {100 * exact[-1] / totals[-1]:.3g} % of its "
            f"variance exactly, and {count:,} paths give the rest. Measured sampling error (one standard deviation): "
            f"{100 * node_error:.2g} % of the variance at the worst node, {100 * total_error:.2g} % of the total."
        )
        # Point values mean little under white noise on a mesh of this size, so they are held to less.
        if node_error > (self._budget.tol if self._is_white else self._budget.time_grid):
            findings.warnings.append(
                f"{self._name} is partly sampled, and its variance at a node is uncertain by up to "
                f"{100 * node_error:.2g} %. Lower tol for more paths, save fewer times, or use a coarser mesh."
            )


def _node_error(exact: Array, squares: Array, count: int) -> float:
    """The largest relative standard error of a variance, over all saved times and nodes."""
    variances = exact + squares / count
    floor = FAINT_VARIANCE * variances.max(axis=1, keepdims=True) + np.finfo(float).tiny
    return math.sqrt(2 / count) * float(np.max(squares / count / (variances + floor)))
