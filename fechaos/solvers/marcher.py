"""The moments of a march, window by window."""

from collections.abc import Callable, Iterator

import numpy as np

from fechaos.chaos.columns import forget
from fechaos.chaos.stepper import Stepper
from fechaos.chaos.system import System
from fechaos.chaos.windows import Windows
from fechaos.checks import Array
from fechaos.linalg.lowrank import compressed_rows
from fechaos.solvers.expansions import require_finite
from fechaos.solvers.losses import above_top_degree
from fechaos.solvers.progress import Progress

# Shares of the variance: what all compressions together may drop, and what makes the degree rise where it may.
_COMPRESSION = 2e-4
_ABOVE_DEGREE = 5e-4


class Marcher:
    """`raised(degree, columns)` gives the windows of a higher degree, or None. `strength` bounds Σ ‖B‖² Var X.

    Afterwards `degree_loss` and `compression_loss` are the largest shares of the variance lost at any time.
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
        self._volumes = 1 / system.space.white_noise_scale()[:, 0]  # scaled by these, lengths are close to L2 norms
        self._lost = np.zeros(2)

    def moments(
        self, ends: list[int], most_columns: Callable[[], int], progress: Progress
    ) -> Iterator[tuple[Array, Array]]:
        """After each number of windows in `ends`: the mean, and uncorrelated rows that make the fluctuation."""
        saved = set(ends)
        progress.stage("Marching", ends[-1])
        for window in range(ends[-1]):
            expansion, energies, held, gained = self._cross(window, ends[-1])
            variance = energies.ravel()[1:].sum()
            self._state, dropped = forget(
                self.windows, expansion, energies, _COMPRESSION * variance / ends[-1], most_columns()
            )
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
            progress.tick()
            if window + 1 in saved:
                rows = self._state.reshape(-1, self._system.size)
                yield rows[0].copy(), compressed_rows(rows[1:])

    def _cross(self, window: int, count: int) -> tuple[Array, Array, float, float]:
        """The scaled expansion at the end of a window, its squared lengths, and the shares above its degree."""
        while True:
            expansion = self.windows.cross(self._stepper, window, self._state, 1)
            require_finite(expansion)
            if self._system.space.has_mass:
                expansion *= self._volumes
            energies = np.einsum("aci,aci->ac", expansion, expansion)
            held, gained = self._above_degree(energies)
            if max(held, gained * count / 2) <= _ABOVE_DEGREE or not self._raise_degree():
                return expansion, energies, held, gained
            del expansion

    def _above_degree(self, energies: Array) -> tuple[float, float]:
        """Shares of the variance: what the memory would hold there by now, and what this window alone would add."""
        variance, by_index = energies.ravel()[1:].sum(), energies.sum(axis=1)
        if not variance > 1e-26 * energies[0, 0]:
            return 0.0, 0.0
        held, gained = (
            float(above_top_degree(np.bincount(degrees, by_index, self.degree + 1), self._strength) / variance)
            for degrees in (self.windows.indices.degrees, self.windows.forgotten_degrees)
        )
        return held, gained

    def _raise_degree(self) -> bool:
        old, new = self.windows, self._raised(self.degree + 1, self._state.shape[1])
        if new is None:
            return False
        state = np.zeros((len(new.remembered), *self._state.shape[1:]))
        state[np.searchsorted(new.remembered, new.indices.find(old.indices.keys[old.remembered]))] = self._state
        self.windows, self.degree, self._state = new, self.degree + 1, state
        self._stepper = Stepper(self._system, new.indices)
        return True
