"""The S-system stepper: the only one, for the full mesh, the subspace, a window and a worker's partition alike.

    C u_α' = A u_α + F_α + Σ_kl √α_kl (B_l u_{α−ε_kl} + G_{l,α−ε_kl}) (K_l m_k)(t)

Here (K_l m_k)(t) is the covariance of dX_l/dt with its variable number k. All u_α share the matrix C − θ h A, and a
degree needs only the one below. So a step sweeps up the degrees, and solves each as one block of right-hand sides, with
the degree below taken at the middle of the step.

The ordinary product adds Σ_kl √(α_kl + 1) B_l u_{α+ε_kl} (K_l m_k)(t), from the degree above. The sweep is then
repeated, with that degree taken from the sweep before, until the step has settled (block Gauss–Seidel).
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
from fechaos.stepping.coupling import Coupling, Edges, Feedback, Level, Panel
from fechaos.stepping.system import System
from fechaos.support.errors import InputError
from fechaos.support.threads import Threads
from fechaos.support.types import Array

_SETTLED = 1e-3  # of a step's change. What the last sweep leaves is smaller again by the square of the step's noise.
_MOST_SWEEPS = 60  # A step that needs more is close to one where the sweeps diverge.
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
        coupled = any(level.feedback is not None for level in levels)
        middles = [
            np.empty((self.system.size, (level.rows.stop - level.rows.start) * copies))
            for level in levels[: None if coupled else -1]
        ]
        sweep = partial(self._sweep, levels, panels, middles, copies, driven)
        for i in range(steps.before(first_step), steps.before(first_step + len(integrals))):
            substep = self._substep(i, integrals[steps.grid_step[i] - first_step])
            if coupled:
                self._settle(substep, sweep, panels, middles)
            else:
                sweep(substep)
            if tick is not None and (i + 1 == len(steps) or steps.grid_step[i + 1] != steps.grid_step[i]):
                tick()
        for level, parts in zip(levels, slabs, strict=True):
            self._each(level, self._to_rows, parts)

    def _sweep(
        self,
        levels: list[Level],
        panels: list[list[Array]],
        middles: list[Array],
        copies: int,
        driven: int,
        substep: _Substep,
    ) -> None:
        for degree, (level, values) in enumerate(zip(levels, panels, strict=True)):
            lower = middles[degree - 1] if degree else NO_MIDDLES
            middle = middles[degree] if degree < len(middles) else NO_MIDDLES
            above = levels[degree + 1].feedback if degree + 1 < len(levels) else None
            from_above = (
                None if above is None else self._fed_back(above, substep, middles[degree + 1], middle.shape[1], copies)
            )
            shared = self._shared_products(level, substep, lower)
            work = partial(self._step_panel, substep, level, lower, shared, from_above, middle, copies, driven)
            self._each(level, work, list(zip(level.panels, values, strict=True)))

    def _settle(
        self, substep: _Substep, sweep: Callable[[_Substep], None], panels: list[list[Array]], middles: list[Array]
    ) -> None:
        """Repeat the sweep of a step until it changes the coefficients far less than the step does."""
        starts = [np.hstack(level) for level in panels]
        for middle, start in zip(middles, starts, strict=True):
            middle[:] = start
        first = np.inf
        for count in range(_MOST_SWEEPS):
            earlier = [middle.copy() for middle in middles[1:]]
            sweep(substep)
            change = sum(
                float(np.vdot(before - now, before - now)) for before, now in zip(earlier, middles[1:], strict=True)
            )
            if count == 0:
                first = change + _SETTLED**2 * sum(float(np.vdot(now, now)) for now in middles[1:])
            # NaN ends it too, and is refused by the caller.
            if not change > _SETTLED**2 * first:
                return
            for level, start in zip(panels, starts, strict=True):
                column = 0
                for panel in level:
                    panel[:] = start[:, column : column + panel.shape[1]]
                    column += panel.shape[1]
        raise InputError(
            "A coefficient with product='ordinary' fluctuates too strongly for these time steps. If it is a diffusion "
            "or a decay rate, its Gaussian tail makes it negative too often: lower its size. Otherwise take more steps."
        )

    def _fed_back(self, feedback: Feedback, substep: _Substep, upper: Array, width: int, copies: int) -> Array:
        """What a degree, at the middle of the step, adds to the one below."""
        children = feedback.children
        sums = self._room("sums", feedback.width)
        sums.fill(0.0)
        add_columns(
            sums,
            children.target,
            upper,
            children.origin,
            children.weight * substep.integrals[children.variable],
            copies,
        )
        products = self._room("fed back", feedback.width)
        substep.noise.products(feedback.runs, sums, products)
        total = np.zeros((self.system.size, width))
        add_columns(total, feedback.parents, products, feedback.pairs, np.ones(len(feedback.pairs)), copies)
        return total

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
        from_above: Array | None,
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
        column = (panel.rows.start - level.rows.start) * copies
        if from_above is not None:
            stage += from_above[:, column : column + stage.shape[1]]
        substep.factor.solve_panel(stage)
        finish_step(values, stage, substep.theta, middles, column)


def _transpose(source: Array, target: Array) -> None:
    """Copy between layouts in blocks that stay in the cache."""
    for start in range(0, len(source), _TRANSPOSED_ROWS):
        target[start : start + _TRANSPOSED_ROWS] = source[start : start + _TRANSPOSED_ROWS]
