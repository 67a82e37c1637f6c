"""Paths that end in a stationary state which is not Gaussian. They are stepped in its subspace if that is quicker.

They start as a Gaussian with that covariance, which their steps keep exactly under white noise. So the burn-in has only
to shape the law. It lasts until the start has decayed everywhere, and longer where the second moment settles slowly.
Long steps would keep a wave from decaying, so they are halved until the start has decayed on the grid too.

The part of a coloured noise goes with that noise's past, so it starts at zero and is built up over a longer burn-in.
Its variance does depend on the steps, which are halved until it has converged.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from fechaos.discrete.halving import affordable_halvings, halved_until
from fechaos.discrete.noise_sites import site_data
from fechaos.linalg.roots import root_rows
from fechaos.noise.increments import increment_covariance
from fechaos.noise.processes import Noise, OrnsteinUhlenbeck
from fechaos.noise.spectra import WHITE
from fechaos.solvers.settling.equation import Equation
from fechaos.solvers.settling.field_noise import sizes_at
from fechaos.solvers.settling.subspace import Settled
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.noise_fields.multiplied import PILOT_PATHS, UNSETTLED, MultipliedPaths
from fechaos.stepping.noise_fields.sites import SiteNoise, Sites
from fechaos.stepping.noise_fields.stepped import SteppedCovariance
from fechaos.stepping.noise_fields.system import FieldSystem, crank_nicolson, operators_of
from fechaos.stepping.scheme import SCHEMES, richardson_factor
from fechaos.support.scales import FAINT_VARIANCE
from fechaos.support.types import Array

_FOLDS = 4.0  # of e, by which the start decays. It has two moments right, so a fiftieth of the rest is left.
_COLOURED_FOLDS = 7.0  # A frozen noise then has all but 0.2 % of its variance.
_SECOND_MOMENT_FOLDS = 1.5  # over those of the start, at the second moment's own rate
_MOST_STRETCH = 4.0  # of the burn-in for that. What settles later lies in paths too rare to be drawn.
_DECAY_STEP = 0.25  # over the slowest rate, in measuring the decay
_MOST_DECAY_STEPS = 2000
_LONG_STEPS = 8  # in the time of that decay, before they are cut into pieces
_FASTEST_STEP = 0.5  # over the bound on the rates
_DIRECT_STEP = 0.004  # of a Dirichlet value's correlation time. Its average over that lacks 0.13 % of the variance.
_MOST_OCTAVES = 34  # Shorter steps are lost in the rounding of the times.
_MESH_PASSES, _SUBSPACE_PASSES = 10, 2  # over a matrix, that a step costs beside one for each multiplying term
_CHECKED_NODES = 24  # for the steps of a coloured noise
_ROUNDING = 1e-28  # of the largest variance: a component with less has none
_COLOURED_AIM = 0.004  # of the variance
_MOST_STEPS = 1200  # of a grid that is still halved. The covariance of the increments is dense.


@dataclass(frozen=True, eq=False)
class _Noise:
    """Its sites, with E and g. `coloured` is None for white noise, and `is_direct` true in a Dirichlet value."""

    coloured: Noise | None
    sites: Sites
    values: sp.csr_matrix
    sizes: Array
    is_direct: bool = False


class BurnIn:
    """A state holds the unknowns of `equation` or their coordinates in the subspace, and then the direct parts."""

    def __init__(self, equation: Equation, settled: Settled) -> None:
        self._equation, self._settled = equation, settled
        self._frame = frame = settled.state.frame
        drives = equation.drives
        self._coloured = [number for number, drive in enumerate(drives) if drive.colour != WHITE]
        directs = [drive.direct[:, None] for drive in drives if drive.direct is not None]
        to_unknowns = sp.diags(1 / equation.spread.power(2).sum(axis=0).A1) @ equation.spread.T
        self._in_subspace = _subspace_pays(equation, settled.rank)
        if frame.vectors is None or not self._in_subspace:
            self._basis = sp.identity(equation.size, format="csr")
            self._fields = self._spread = sp.hstack([equation.spread, *directs], format="csr")
            self._gather = sp.vstack([to_unknowns, sp.csr_matrix((len(directs), equation.dofs))], format="csr")
        else:  # The frame has the direct parts first.
            self._basis = to_unknowns @ frame.vectors[:, len(directs) :]
            self._spread = sp.csr_matrix(np.roll(np.eye(frame.vectors.shape[1]), len(directs), axis=0))
            self._fields, self._gather = frame.vectors @ self._spread, sp.csr_matrix(self._spread.T)
        capacity, stiffness = (
            self._projected(matrix @ self._basis) for matrix in (equation.capacity, equation.stiffness)
        )
        self._capacity, self._operators = capacity, operators_of(capacity, [-stiffness])

        # Each component is measured against its own largest variance, since their units may differ.
        variance, components = frame.variance(), equation.field_components
        peaks = [np.argmax(np.where(components == number, variance, -1.0)) for number in np.unique(components)]
        largest = np.maximum(variance[peaks], _ROUNDING * variance.max())[components]
        self._watched = sp.diags(largest**-0.5) @ self._fields
        self._variances = variance / largest + FAINT_VARIANCE
        self._checked = np.unique([*np.linspace(0, equation.dofs - 1, _CHECKED_NODES).astype(int), *peaks])
        normals = np.random.default_rng(0).standard_normal((len(frame.weights), PILOT_PATHS))
        weights = normals.T @ frame.weights
        self._probes = self._gather @ (weights if self._in_subspace else frame.expand(weights)).T
        self._noises = self._constant_noises()

    def paths(self) -> MultipliedPaths:
        grid = self._graded_grid()
        grid = grid.split(self._on(grid).pieces(self._probes, self._watched))
        while (unsettled := self._left_of_start(grid)) > UNSETTLED and len(grid) <= _MOST_STEPS:
            grid = grid.split(2)
        bias = 0.0
        if self._coloured:
            grid, bias = self._halved(grid)
        return replace(self._on(grid).with_new_factors(), bias=bias, unsettled=unsettled)

    def _projected(self, loads: Array | sp.csr_matrix) -> sp.csr_matrix:
        return sp.csr_matrix(self._basis.T @ loads)

    def _constant_noises(self) -> list[_Noise]:
        """Plain additive terms with the same noise go together, each as one site."""
        equation, size, variables = self._equation, self._operators.size, self._fields.shape[1]
        noises: list[_Noise] = []
        additive: dict[Noise | None, list[Array]] = {}
        for term, drive in zip(equation.terms, equation.drives, strict=True):
            coloured = None if drive.colour == WHITE else term.noise
            if term.field is not None:
                for data in site_data(term, sp.csr_matrix(equation.spread.T)):
                    values = sp.csr_matrix(data.values.constant @ self._fields)
                    noises.append(_Noise(coloured, data.sites, values, sizes_at(data, equation.mean)))
                continue
            load = self._basis.T @ drive.loads[:, 0]
            if drive.product is None and drive.direct is None:
                additive.setdefault(coloured, []).append(load)
                continue
            values = sp.csr_matrix((size, variables))
            if sp.issparse(drive.product):
                values = self._projected(drive.product @ self._fields)
            sites = Sites(sp.identity(size, format="csr"), 1)
            noises.append(_Noise(coloured, sites, values, load, is_direct=drive.direct is not None))
        for coloured, loads in additive.items():
            sites = Sites(sp.csr_matrix(np.column_stack(loads)), len(loads))
            noises.append(_Noise(coloured, sites, sp.csr_matrix((len(loads), variables)), np.ones(len(loads))))
        return noises

    def _on(self, grid: TimeGrid) -> MultipliedPaths:
        ones = np.ones((len(grid), 1))
        kinds = {noise.coloured for noise in self._noises}
        roots = {noise: None if noise is None else _time_root(noise, grid) for noise in kinds}
        groups = self._settled.state.groups
        started = [terms is None or not set(terms) <= set(self._coloured) for _, terms in groups]
        return MultipliedPaths(
            system=crank_nicolson(self._operators, grid),
            noises=[
                SiteNoise(noise.sites, [noise.values], [], ones, noise.sizes[None], ones, roots[noise.coloured])
                for noise in self._noises
            ],
            means=np.zeros((len(grid) + 1, 0)),
            ends=np.array([0, len(grid)]),
            direct=[number for number, noise in enumerate(self._noises) if noise.is_direct],
            spread=self._spread,
            gather=self._gather,
            start_rows=np.flatnonzero(np.repeat(started, [count for count, _ in groups])),
            in_subspace=self._in_subspace,
        )

    def _decay_time(self, folds: float) -> float:
        """Measured by backward Euler steps, since a flow carries the start along for longer than any mode lasts."""
        slowest = self._settled.slowest
        length = _DECAY_STEP / min(slowest, self._equation.slowest)
        factor = crank_nicolson(self._operators, TimeGrid.of_lengths(np.array([2 * length]))).factor(0)
        states, steps = self._probes[: self._operators.size], 0
        while steps < _MOST_DECAY_STEPS and self._share(states) > math.exp(-2 * folds):
            states, steps = factor.solve(self._capacity @ states), steps + 1
        return max(steps * length, folds / slowest)

    def _left_of_start(self, grid: TimeGrid) -> float:
        """Its largest share of a variance after these steps, without noise."""
        system, states = crank_nicolson(self._operators, grid), self._probes[: self._operators.size]
        for step in range(len(grid)):
            states = system.factor(step).solve(2 * (self._capacity @ states)) - states
        return self._share(states)

    def _share(self, unknowns: Array) -> float:
        """The largest ratio of the variance of these columns to the stationary one."""
        states = np.pad(unknowns, ((0, len(self._probes) - len(unknowns)), (0, 0)))
        return float(np.max(np.mean((self._watched @ states) ** 2, axis=1) / self._variances))

    def _graded_grid(self) -> TimeGrid:
        """Even steps, and then one of each dyadic length. At the start too, if a coloured noise sets in there."""
        longest = self._decay_time(_COLOURED_FOLDS if self._coloured else _FOLDS) / _LONG_STEPS
        stretch = min(max(_SECOND_MOMENT_FOLDS / (2 * (1 - self._settled.gain)), 1.0), _MOST_STRETCH)
        rates = [drive.colour.rate / _DIRECT_STEP for drive in self._equation.drives if drive.direct is not None]
        fastest = max([self._equation.fastest / _FASTEST_STEP, *rates])
        octaves = min(max(math.ceil(math.log2(longest * fastest)), 1), _MOST_OCTAVES)
        graded = 0.5 ** np.append(np.arange(1, octaves + 1), octaves)
        even = np.ones(math.ceil(stretch * _LONG_STEPS) - 1)
        lengths = longest * np.concatenate([graded[::-1] if self._coloured else [], even, graded])
        return TimeGrid.of_lengths(lengths)

    def _halved(self, grid: TimeGrid) -> tuple[TimeGrid, float]:
        """A grid on which the variance of the coloured noises has converged, and its error."""
        tests = sp.csr_matrix(self._watched[self._checked])[:, : self._operators.size].T.toarray()

        def error(coarse: Array, fine: Array) -> float:
            return richardson_factor(SCHEMES[0]) * float(np.max(np.abs(fine - coarse) / self._variances[self._checked]))

        def variances(halvings: int) -> Array:
            return self._coloured_variances(grid.split(2**halvings), tests)

        halvings, bias = halved_until(variances, _COLOURED_AIM, affordable_halvings(len(grid), 2 * _MOST_STEPS), error)
        return grid.split(2**halvings), bias

    def _coloured_variances(self, grid: TimeGrid, tests: Array) -> Array:
        """Of testsᵀ y at the end, without the products."""
        ones, total = np.ones((len(grid), 1)), np.zeros(tests.shape[1])
        system, adjoint = (crank_nicolson(operators, grid) for operators in (self._operators, self._operators.adjoint))
        for noise in self._noises:
            if noise.coloured is not None:
                sites = noise.sites
                repeated = sp.vstack([sp.identity(sites.points)] * (sites.count // sites.points))
                factor = sites.tests @ sp.diags(noise.sizes) @ repeated
                factor = factor if sites.interpolation is None else factor @ sites.interpolation
                field = FieldSystem(system, [sp.csr_matrix(factor)], ones, sites.root)
                increments = increment_covariance(noise.coloured, grid.times)
                total += SteppedCovariance(field, adjoint, increments).variances(tests)
        return total


def _subspace_pays(equation: Equation, rank: int | None) -> bool:
    products = sum(drive.product is not None for drive in equation.drives)
    on_mesh = equation.stiffness.nnz * (_MESH_PASSES + products)
    return rank is not None and rank**2 * (_SUBSPACE_PASSES + products) < on_mesh


def _time_root(noise: Noise, grid: TimeGrid) -> Array:
    """Rows whose Gram matrix is the covariance of the increments of a noise that has always been acting."""
    rows = root_rows(increment_covariance(noise, grid.times).dot(np.eye(len(grid))), floor=0.0)
    if isinstance(noise, OrnsteinUhlenbeck):  # It starts at 0, and not with its stationary value.
        fading = np.exp(-noise.rate * grid.times[:-1]) * np.expm1(-noise.rate * grid.lengths)
        rows = np.vstack([rows, fading / math.sqrt(2 * noise.rate)])
    return rows
