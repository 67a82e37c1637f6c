"""Which vectors of a random start a run needs: those that have an effect at its saved times.

A part of the start that is slight at time 0 may be the one that grows, or all that a gradient sees. So draws of what is
left out, the rest, are stepped beside draws of the whole. While the rest shows at any node or edge, adjoint solves turn
random functionals of the later solution into functionals T of the start. With its covariance K and Tᵀ K T = 1, the
vectors K T are what those functionals see, and the rest is then independent of them.

A rough start has a rest at time 0 even so. That is added whole if it fits, and otherwise as a few random draws.
"""

from dataclasses import dataclass, replace

import numpy as np

from fechaos.discrete.budget import ErrorBudget
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.overflow import require_finite
from fechaos.discrete.plan import WHOLE_UNKNOWNS
from fechaos.discrete.scales import fastest_rate
from fechaos.discrete.survey import survey_grid
from fechaos.fem.random_fields.random_start import RandomStart
from fechaos.linalg.roots import root_rows
from fechaos.stepping.grid import DAMPED_STEPS
from fechaos.stepping.operators import Loads
from fechaos.stepping.pathwise import NoisePaths, Probes
from fechaos.stepping.system import System
from fechaos.support.chunks import chunks
from fechaos.support.scales import floored
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_WITNESSES = 16  # draws, which give a variance to about a third
_BLOCKS = (8, 16, 32, 64, 128, 128)  # of vectors that are added in turn. A march could not carry more.
_EXAMINED_TIMES = 12  # What a start leaves changes smoothly with the logarithm of time.
_SMOOTH = 0.01  # of a node's variance at time 0. A few more vectors can hold a rest below this.
_DEPENDENT = 1e-12  # of the largest variance among a block's functionals: rounding
_FADED = 1e-10  # of the largest variance at time 0. The root of a smooth covariance is no more accurate than that.
_WHOLE_BYTES = 2e9  # that the vectors of a whole rest may take at all saved times together
_DRAWS = 200  # stand for a rest that does not fit, and give its variance to a tenth


@dataclass(frozen=True)
class StartErrors:
    """At each saved time from 0, the relative error of the start's variance: of its `total`, and at the worst node.

    `left_out` are columns over all degrees of freedom whose squares add up to that error at time 0.
    """

    total: Array
    at_nodes: Array
    left_out: Array

    def warnings(self, times: Array, budget: ErrorBudget) -> list[str]:
        failing = self.at_nodes > budget.gauge_limit
        if not failing.any():
            return []
        return [
            "The RandomField has more fine scales than this run can hold, so the variance at a node may be off by "
            f"{100 * min(self.at_nodes.max(), 0.99):.2g} % at the saved times up to t = {times[failing][-1]:g}. "
            f"Use a smoother or longer covariance. `solve` holds any start on up to {WHOLE_UNKNOWNS:,} nodes, at a few "
            "saved times."
        ]


def with_fitted_start(
    discretisation: Discretisation, budget: ErrorBudget, marching: bool = False
) -> tuple[Discretisation, StartErrors | None]:
    """The same run with the vectors that its random start needs, if it has one. A march carries no rest."""
    start = discretisation.assembly.random_start
    if start is None:
        return discretisation, None
    cut, flow = _Cut(start, discretisation), _Flow(discretisation)
    for count in (*_BLOCKS, 0):
        effect = flow.effect(*cut.draws(_WITNESSES))
        failing = np.maximum(effect.at_nodes, effect.at_edges) > budget.start
        failing[0] = not failing[1:].any() and budget.truncation < effect.at_nodes[0] < _SMOOTH
        if not count or not failing.any():
            break
        cut.add(flow.functionals(effect, failing, count))
    lasting, is_held = cut.vectors, not failing[1:].any()
    left_out = cut.draws(_WITNESSES)[1] / np.sqrt(_WITNESSES)
    rest, unknown = np.zeros((discretisation.dofs, 0)), 1.0
    if not is_held or effect.at_nodes[0] > budget.truncation:
        rest, unknown = cut.rest(len(discretisation.times))
    shares = np.where(marching & (discretisation.times > 0), 1.0, unknown)
    total, at_nodes = (
        shares * np.interp(discretisation.times, flow.times, part) for part in (effect.total, effect.at_nodes)
    )
    if not is_held and not marching:
        lasting, rest = np.hstack([lasting, rest]), rest[:, :0]
    lasting, rest = (vectors[:, vectors[flow.inner].any(axis=0)] for vectors in (lasting, rest))
    fitted = discretisation.with_assembly(discretisation.assembly.with_start(lasting, rest))
    return fitted, StartErrors(total, at_nodes, np.sqrt(unknown) * left_out)


class _Cut:
    """The kept `vectors` V over all degrees of freedom. With their functionals T, the rest of x is x − V Tᵀ x."""

    def __init__(self, start: RandomStart, discretisation: Discretisation) -> None:
        self._root = start.root()
        self._rng = np.random.default_rng([0, Stream.START_CUT])
        self.vectors = np.reshape(start.leading, (-1, discretisation.dofs)).T
        weighted = discretisation.assembly.mass @ self.vectors
        self._functionals = np.linalg.solve(weighted.T @ self.vectors, weighted.T).T

    def _rest_of(self, values: Array) -> Array:
        return values - self.vectors @ (self._functionals.T @ values)

    def _on_rest(self, functionals: Array) -> Array:
        return functionals - self._functionals @ (self.vectors.T @ functionals)

    def draws(self, count: int) -> tuple[Array, Array]:
        """Fresh ones of the whole start, and their rest."""
        whole = self._root.apply(self._rng.standard_normal((self._root.width, count)))
        return whole, self._rest_of(whole)

    def add(self, functionals: Array) -> None:
        functionals = self._on_rest(functionals)
        whitened = self._root.apply_transposed(functionals)
        variances, directions = np.linalg.eigh(whitened.T @ whitened)
        kept = variances > _DEPENDENT * variances[-1]
        mixtures = (directions[:, kept] / np.sqrt(variances[kept]))[:, ::-1]
        self.vectors = np.hstack([self.vectors, self._rest_of(self._root.apply(whitened @ mixtures))])
        self._functionals = np.hstack([self._functionals, functionals @ mixtures])

    def rest(self, saved_times: int) -> tuple[Array, float]:
        """Vectors with the covariance of the rest, and the relative error of the variance that they give it."""
        size = self._root.size
        if size > WHOLE_UNKNOWNS or 8 * size**2 * saved_times > _WHOLE_BYTES:
            return self.draws(_DRAWS)[1] / np.sqrt(_DRAWS), np.sqrt(2 / _DRAWS)
        covariance = np.empty((size, size))
        for part in chunks(size, size):
            units = self._on_rest(np.eye(size, part.stop - part.start, -part.start))
            covariance[:, part] = self._rest_of(self._root.apply(self._root.apply_transposed(units)))
        return root_rows(covariance).T, 0.0


@dataclass(frozen=True)
class _Effect:
    """At each examined time: the rest's share of the variance, and what a node's and an edge's share count against."""

    total: Array
    at_nodes: Array
    at_edges: Array
    scales: list[tuple[Array, Array]]


class _Flow:
    """The equation without noise or data, through 0 and some of the saved times."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation = discretisation
        self._space = discretisation.space
        self._rng = np.random.default_rng([1, Stream.START_CUT])
        self._is_inner = (discretisation.assembly.noisy.weights[discretisation.order] == 0)[:, None]
        self.inner = discretisation.order[self._is_inner[:, 0]]  # the degrees of freedom without a Dirichlet value
        saved = discretisation.times
        self.times = saved[np.unique([0, *np.geomspace(1, len(saved) - 1, _EXAMINED_TIMES).round().astype(int)])]
        operators = replace(discretisation.operators(0), source=Loads.none(self._space.size))
        shortest = 1 / max(fastest_rate(operators), 1 / saved[-1])
        grid = survey_grid(discretisation, self.times, 0, shortest, operators.is_symmetric).split(2)
        ends = grid.steps_before(self.times)
        # What has decayed would ring on under Crank–Nicolson, and pass for an effect.
        grid = replace(grid, damped=np.isin(np.arange(len(grid)), ends[1:, None] - 1 - np.arange(DAMPED_STEPS)))
        self._forward, self._backward = operators.on(grid), operators.adjoint.on(grid).backwards()
        self._substeps = [self._forward.steps.before(step) for step in ends]

    def effect(self, whole: Array, rest: Array) -> _Effect:
        space, edges = self._space, self._space.edges
        values = np.hstack([whole, rest])[self._discretisation.order] * self._is_inner
        floor = _FADED * np.max(np.sum(values[:, :_WITNESSES] ** 2, axis=1)) + np.finfo(float).tiny
        shares, scales = [], []
        for first, last in zip([0, *self._substeps], self._substeps, strict=False):
            values = _stepped(self._forward, values, range(first, last))
            nodes, along = (
                np.sum(part.reshape(len(part), 2, _WITNESSES) ** 2, axis=2).T for part in (values, edges @ values)
            )
            node_scales = floored(nodes[0], space.components) + floor
            edge_scales = floored(along[0], space.edge_components) + floor
            volumes = space.root_volumes[:, 0] ** 2
            total = volumes @ nodes[1] / (volumes @ (nodes[0] + floor))
            shares.append([total, np.max(nodes[1] / node_scales), np.max(along[1] / edge_scales, initial=0.0)])
            scales.append((node_scales, edge_scales))
        total, at_nodes, at_edges = np.minimum(shares, 1.0).T
        return _Effect(total, at_nodes, at_edges, scales)

    def functionals(self, effect: _Effect, failing: Array, count: int) -> Array:
        """Of the start, for random sums of the values and differences at the `failing` times, each over its size."""
        space, steps = self._space, len(self._forward.steps)
        adjoint = np.zeros((space.size, count))
        for position in reversed(range(np.flatnonzero(failing)[-1] + 1)):
            if failing[position]:
                nodes, edges = (
                    self._rng.standard_normal((len(scales), count)) / np.sqrt(scales)[:, None]
                    for scales in effect.scales[position]
                )
                adjoint += space.adjoint_starts(nodes + space.edges.T @ edges if position else nodes)
            first, last = self._substeps[max(position - 1, 0)], self._substeps[position]
            adjoint = _stepped(self._backward, adjoint, range(steps - last, steps - first))
        return self._discretisation.whole_vectors(space.adjoint.capacity_times(adjoint) * self._is_inner)


def _stepped(system: System, columns: Array, substeps: range) -> Array:
    """Real columns, two to a probe."""
    start = np.ascontiguousarray(columns).view(complex)
    probes = Probes(system, NoisePaths(np.zeros((1, 0, start.shape[1]))), start)
    with np.errstate(over="ignore", invalid="ignore"):
        for substep in substeps:
            probes.step(substep, 0)
    values = np.ascontiguousarray(probes.values).view(float)
    require_finite(values)
    return values
