"""The S-system stepper: the only one, for the full mesh, the subspace, a window and a worker's partition alike.

    C u_α' = A u_α + F_α + Σ_kl √α_kl (B_l u_{α−ε_kl} + G_{l,α−ε_kl}) (K_l m_k)(t)

Here (K_l m_k)(t) is the covariance of dX_l/dt with its variable number k. All u_α share the matrix C − θ h A, and a
degree needs only the one below. So a step sweeps up the degrees, and solves each as one block of right-hand sides, with
the degree below taken at the middle of the step.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fechaos.chaos.indices import IndexSet
from fechaos.linalg.simd.kernels import NO_MIDDLES, add_columns, finish_step
from fechaos.linalg.simd.lanes import aligned_empty
from fechaos.stepping.coupling import Coupling, Edges, Level, Panel
from fechaos.stepping.system import System
from fechaos.support.threads import Threads
from fechaos.support.types import Array

_TRANSPOSED_ROWS = 256  # So many rows of a panel fit in the second-level cache.


@dataclass(frozen=True)
class _Substep:
    """What all panels need for one substep."""

    theta: float
    integrals: Array  # θ times the integral of each mode, and of 1 at the end
    factor: Any
    noise: Any
    source: Array
    additive: Array


class Stepper:
    """Steps the coefficients u_α for the α of `indices`."""

    def __init__(self, system: System, indices: IndexSet) -> None:
        self.system = system
        self.indices = indices
        self._threads = Threads()
        self._coupling = Coupling(system, indices)
        self._plan: tuple[int, list[Level]] = (0, [])
        self._scratch = threading.local()

    def initial_state(self, row_length: int = 0) -> Array:
        """The system's initial coefficients, shape (indices, 1, unknowns or more)."""
        state = np.zeros((len(self.indices), 1, max(row_length, self.system.size)))
        for index, vector in zip(self.system.initial.indices, self.system.initial.values[0].T, strict=True):
            if (row := self.indices.position(index)) is not None:
                state[row, 0, : len(vector)] = vector
        return state

    def advance(
        self,
        state: Array,
        integrals: Array,
        first_step: int,
        *,
        driven: int = 1,
        tick: Callable[[], None] | None = None,
    ) -> None:
        """Take `state`, of shape (indices, copies, unknowns or more), over some steps of the grid, in place.

        `integrals` has a row for each step from `first_step` on, with the integral of each variable's mode.
        The copies are independent; F and G act on the first `driven` of them. `tick` is called after each step.
        """
        with self._threads:
            self._advance(state, integrals, first_step, driven, tick)
        if self.system.growth_rate:
            before = self.system.steps.before
            with np.errstate(over="ignore", invalid="ignore"):
                state *= self.system.growth(before(first_step), before(first_step + len(integrals)))

    def _advance(
        self, state: Array, integrals: Array, first_step: int, driven: int, tick: Callable[[], None] | None
    ) -> None:
        steps = self.system.steps
        copies = state.shape[1]
        if self._plan[0] != copies:
            self._plan = (copies, self._coupling.levels(copies, self._threads.count))
        levels = self._plan[1]
        slabs = [[state[panel.rows].reshape(-1, state.shape[2]) for panel in level.panels] for level in levels]
        panels = [self._each(level, self._to_panel, parts) for level, parts in zip(levels, slabs, strict=True)]
        middles = [np.empty((self.system.size, (low.rows.stop - low.rows.start) * copies)) for low in levels[:-1]]
        for i in range(steps.before(first_step), steps.before(first_step + len(integrals))):
            substep = self._substep(i, integrals[steps.grid_step[i] - first_step])
            for level, values, lower, own in zip(
                levels, panels, [NO_MIDDLES, *middles], [*middles, NO_MIDDLES], strict=True
            ):
                shared = self._shared_products(level, substep, lower)
                work = partial(self._step_panel, substep, level, lower, shared, own, copies, driven)
                self._each(level, work, list(zip(level.panels, values, strict=True)))
            if tick is not None and (i + 1 == len(steps) or steps.grid_step[i + 1] != steps.grid_step[i]):
                tick()
        for level, parts in zip(levels, slabs, strict=True):
            self._each(level, self._to_rows, parts)

    def _each(self, level: Level, function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        return self._threads.map(function, items) if level.threaded else [function(item) for item in items]

    def _room(self, name: str, width: int) -> Array:
        """This thread's scratch panel. Fresh memory would cost a page fault for every 4 kB, every time."""
        count = self.system.size * width
        buffers = vars(self._scratch)
        if name not in buffers or len(buffers[name]) < count:
            buffers[name] = aligned_empty((count,))
        return buffers[name][:count].reshape(self.system.size, width)

    def _as_panel(self, slab: Array) -> Array:
        return slab.reshape(-1)[: self.system.size * len(slab)].reshape(self.system.size, len(slab))

    def _to_panel(self, slab: Array) -> Array:
        """Transpose some rows of the state within their own memory."""
        turned = self._room("stage", len(slab))
        panel = self._as_panel(slab)
        _transpose(slab[:, : self.system.size].T, turned)
        panel[:] = turned
        return panel

    def _to_rows(self, slab: Array) -> None:
        turned = self._room("stage", len(slab))
        turned[:] = self._as_panel(slab)
        _transpose(turned, slab[:, : self.system.size].T)

    def _substep(self, i: int, integrals: Array) -> _Substep:
        system = self.system
        steps = system.steps
        theta = float(steps.theta[i])
        scaled = np.empty(len(integrals) + 1)
        np.multiply(integrals, theta * steps.fraction[i], out=scaled[:-1])
        scaled[-1] = theta * steps.length[i]
        return _Substep(
            theta, scaled, system.factor(i), system.noise[i], system.source.values[i], system.additive.values[i]
        )

    def _shared_products(self, level: Level, substep: _Substep, lower: Array) -> Array | None:
        if level.products is None:
            return None
        products = self._room("shared", level.products.width)
        substep.noise.products(level.products.runs, lower, products, self._threads if level.threaded else None)
        return products

    def _step_panel(
        self,
        substep: _Substep,
        level: Level,
        lower: Array,
        products: Any,
        middles: Array,
        copies: int,
        driven: int,
        item: tuple[Panel, Array],
    ) -> None:
        panel, values = item
        stage = self.system.space.capacity_times(values, self._room("stage", values.shape[1]))

        def feed(edges: Edges, vectors: Array, length: int) -> None:
            weights = edges.weight * substep.integrals[edges.variable]
            add_columns(stage, edges.target, vectors, edges.origin, weights, length)

        if len(panel.parents):
            if panel.products is not None:
                products = self._room("products", panel.products.width)
                substep.noise.products(panel.products.runs, lower, products)
            feed(panel.parents, products, copies)
        for edges, vectors in ((panel.source, substep.source), (panel.additive, substep.additive)):
            if len(edges) and driven == 1:
                feed(edges, vectors, 1)
            elif len(edges):
                used, origin = np.unique(edges.origin, return_inverse=True)
                repeated = np.ascontiguousarray(np.repeat(vectors[:, used], driven, axis=1))
                feed(Edges(edges.target, origin * driven, edges.variable, edges.weight), repeated, driven)
        substep.factor.solve_panel(stage)
        finish_step(values, stage, substep.theta, middles, (panel.rows.start - level.rows.start) * copies)


def _transpose(source: Array, target: Array) -> None:
    """Copy between layouts in blocks that stay in the cache."""
    for start in range(0, len(source), _TRANSPOSED_ROWS):
        target[start : start + _TRANSPOSED_ROWS] = source[start : start + _TRANSPOSED_ROWS]
