"""The moments of a march, window by window."""

from collections.abc import Callable, Iterator

import numpy as np

from fechaos.discrete.coefficients import require_finite
from fechaos.linalg.lowrank import compressed_rows
from fechaos.noise.memory import Memory
from fechaos.probes.losses import above_top_degree
from fechaos.probes.meter import ROUNDING
from fechaos.stepping.stepper import Stepper
from fechaos.stepping.system import System
from fechaos.stepping.windows.compression import forget
from fechaos.stepping.windows.crossing import Windows
from fechaos.support.progress import Progress
from fechaos.support.types import Array

# Shares of the variance: what all compressions together may drop, and what makes the degree rise where it may.
_COMPRESSION = 2e-4
_ABOVE_DEGREE, _ABOVE_DEGREE_IF_SMALL = 5e-4, 5e-5
_SMALL = 600  # indices
_MOST_CANCELLATION = 10.0


class StartAgain(Exception):
    """The degree has risen, and what the earlier windows cut from the memory would have grown since."""


def _cancellation(memory: Memory, window_steps: Array) -> float:
    """How much more a cut in the memory costs, for a noise that takes back its steps: large terms then cancel."""
    loadings = np.add.reduceat(memory.integrals, window_steps[:-1])
    with_memory, separate, together = np.zeros(memory.count), 0.0, 0.0
    for rotation, loading in zip(memory.rotations, loadings, strict=True):
        carried = rotation[:, : memory.count] @ with_memory
        separate, together = separate + loading @ loading, together + loading @ (loading + 2 * carried)
        with_memory = (carried + loading)[: memory.count]
    return float(np.clip(separate / together, 1.0, _MOST_CANCELLATION)) if together > 0 else 1.0


class Marcher:
    """`raised(degree, columns)` gives the windows of a higher degree, or None. `strength` bounds Σ ‖B‖² Var X.

    Afterwards `degree_loss` and `compression_loss` are the largest shares of the variance lost at any time,
    and `mean_squares` is E‖u‖² at the start and after each window.
    """

    def __init__(
        self,
        system: System,
        windows: Windows,
        degree: int,
        raised: Callable[[int, int], Windows | None],
        strength: float,
    ) -> None:
        self.windows, self.degree, self.columns = windows, degree, 1
        self.degree_loss = self.compression_loss = 0.0
        self._system, self._raised, self._strength = system, raised, strength
        self._stepper = Stepper(system, windows.indices)
        self._state = windows.first_state(self._stepper, 1)
        self._volumes = system.space.root_volumes[:, 0]
        self.mean_squares = [float(np.sum((self._state * self._volumes) ** 2))]
        self._cancellation = max(
            (_cancellation(memory, windows.window_steps) for memory in windows.memories), default=1.0
        )
        self._lost, self._risen_midway = np.zeros(2), False

    def moments(
        self, ends: list[int], most_columns: Callable[[], int], progress: Progress
    ) -> Iterator[tuple[Array, Array]]:
        """After each number of windows in `ends`: the mean, and uncorrelated rows that make the fluctuation."""
        saved = set(ends)
        progress.stage("Marching", ends[-1])
        for window in range(ends[-1]):
            expansion, energies, held, gained = self._cross(window, ends[-1])
            variance = energies.ravel()[1:].sum()
            allowance = _COMPRESSION * variance / ends[-1]
            self._state, dropped = forget(self.windows, expansion, energies, allowance, most_columns())
            del expansion
            self._state /= self._volumes
            if variance > 0:
                # Earlier losses count for less as the mean feeds in new variance.
                fresh = energies[self.windows.forgotten_degrees > 0, 0].sum() / variance
                self._lost = self._lost * (1 - fresh) + [gained, dropped / variance]
            lost = max(held, self._lost[0])
            self.degree_loss = max(self.degree_loss, lost / (1 + lost))
            self.compression_loss = max(self.compression_loss, self._lost[1])
            self.columns = max(self.columns, self._state.shape[1])
            self.mean_squares.append(float(energies.sum()))
            progress.tick()
            if window + 1 in saved:
                rows = self._state.reshape(-1, self._system.size)
                yield rows[0].copy(), compressed_rows(rows[1:])

    def _cross(self, window: int, count: int) -> tuple[Array, Array, float, float]:
        """The scaled expansion at the end of a window, its squared lengths, and the shares above its degree."""
        while True:
            expansion = self.windows.cross(self._stepper, window, self._state, 1)
            require_finite(expansion)
            expansion *= self._volumes
            energies = np.einsum("aci,aci->ac", expansion, expansion)
            held, gained = self._above_degree(energies)
            limit = _ABOVE_DEGREE_IF_SMALL if len(self.windows.indices) <= _SMALL else _ABOVE_DEGREE
            if (held <= limit and gained * count <= 2 * _ABOVE_DEGREE) or not self._raise_degree(window):
                return expansion, energies, held, gained
            del expansion

    def _above_degree(self, energies: Array) -> tuple[float, float]:
        """Shares of the variance: what the memory would hold there by now, and what this window alone would add."""
        variance, by_index = energies.ravel()[1:].sum(), energies.sum(axis=1)
        if not variance > ROUNDING * energies[0, 0]:
            return 0.0, 0.0
        held, gained = (
            float(above_top_degree(np.bincount(degrees, by_index, self.degree + 1), self._strength) / variance)
            for degrees in (self.windows.indices.degrees, self.windows.forgotten_degrees)
        )
        return held * self._cancellation, gained

    def _raise_degree(self, window: int) -> bool:
        old, new = self.windows, self._raised(self.degree + 1, self._state.shape[1])
        if new is None:
            return False
        self.windows, self.degree = new, self.degree + 1
        if window and len(old.remembered) > 1:
            # One rise on the way costs little accuracy, and spares a large set a second march.
            if self._risen_midway or len(old.indices) <= _SMALL:
                raise StartAgain
            self._risen_midway = True
        state = np.zeros((len(new.remembered), *self._state.shape[1:]))
        state[np.searchsorted(new.remembered, new.indices.find(old.indices.keys[old.remembered]))] = self._state
        self._state, self._stepper = state, Stepper(self._system, new.indices)
        return True
