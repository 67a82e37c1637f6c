"""The moments of a march, window by window.

Each window takes the state through the S-system, moves what is forgotten into its columns, and compresses them. The top
degrees are watched on the way. If they fill, the degree rises; and since what earlier windows cut from the memory would
have grown in the meantime, the march may have to start again.
"""

from collections.abc import Callable, Container, Iterator

import numpy as np

from fechaos.chaos.tail import above_top_degree
from fechaos.discrete.overflow import require_finite
from fechaos.linalg.lowrank import compressed_rows
from fechaos.noise.memory import Memory
from fechaos.probes.meter import ROUNDING, GaugeVariances
from fechaos.solvers.marching.weighting import Weighting
from fechaos.stepping.stepper import Stepper
from fechaos.stepping.system import System
from fechaos.stepping.windows.compression import forget
from fechaos.stepping.windows.crossing import Windows
from fechaos.support.progress import Progress
from fechaos.support.types import Array

_COMPRESSION = 2e-4  # of the variance that all compressions together may drop: well below every other error
_ADDITIVE_COMPRESSION = 1e-8  # where all noise is additive. Columns are cheap then, and a flux is a small difference.
USUAL_COLUMNS = 16  # cost little, and are kept for the sake of a slight cause that only a difference of two values sees
_ABOVE_DEGREE = 5e-4  # of the variance makes the degree rise. The error can be several times the estimate.
_ABOVE_DEGREE_IF_SMALL = 5e-5  # A small set can afford more care.
_SMALL_SET = 600  # indices
_MOST_CANCELLATION = 10.0  # The estimate of it is rough, so it may not raise the degree without end.


def _cancellation(memory: Memory, window_steps: Array) -> float:
    """How much more a cut in the memory costs, for a noise that takes back its steps: large terms then cancel."""
    if not memory.count:
        return 1.0
    loadings = np.add.reduceat(memory.integrals, window_steps[:-1])
    with_memory = np.zeros(memory.count)
    separate = together = 0.0
    for rotation, loading in zip(memory.rotations, loadings, strict=True):
        carried = rotation[:, : memory.count] @ with_memory
        separate += loading @ loading
        together += loading @ (loading + 2 * carried)
        with_memory = (carried + loading)[: memory.count]
    return float(np.clip(separate / together, 1.0, _MOST_CANCELLATION)) if together > 0 else 1.0


class Marcher:
    """`raised(degree, columns)` gives the windows of a higher degree, or None. `strength` bounds Σ ‖B‖² Var X.

    `degree_loss` and `compression_loss` are the largest fractions of the variance lost at any saved time.
    The fractions that may be lost are those of the default tol, times the `strictness`.
    """

    def __init__(
        self,
        system: System,
        windows: Windows,
        degree: int,
        raised: Callable[[int, int], Windows | None],
        strength: float,
        weighting: Weighting,
        gauge_variances: GaugeVariances,
        strictness: float,
    ) -> None:
        self.windows = windows
        self.degree = degree
        self.columns = 1
        self.degree_loss = 0.0
        self.compression_loss = 0.0
        self.present_loss = 0.0
        self.above_degree: dict[int, Array] = {}
        self.must_start_again = False
        self._system = system
        self._raised = raised
        self._strength = strength
        self._strictness = strictness
        self._weighting = weighting
        self._gauge_variances = gauge_variances
        self._stepper = Stepper(system, windows.indices)
        self._state = windows.first_state(np.column_stack(system.start()))
        self._volumes = system.space.root_volumes[:, 0]
        acting = {id(windows.memories[term]): windows.memories[term] for term in system.acting}
        self._cancellation = max(
            (_cancellation(memory, windows.window_steps) for memory in acting.values()), default=1.0
        )
        self._risen_midway = False

    def moments(
        self,
        saved_windows: list[int],
        most_columns: Callable[[], int],
        faded: Array,
        examined: Container[int],
        progress: Progress,
    ) -> Iterator[tuple[Array, Array]]:
        """After each of these numbers of windows: the mean, and uncorrelated rows that make the fluctuation.

        For the positions that are `examined`, `above_degree` gets the variance that the degree costs each gauge.
        """
        count = saved_windows[-1]
        compression = (self._strictness * _COMPRESSION if len(self._system.acting) else _ADDITIVE_COMPRESSION) / count
        lost = np.zeros(2)  # by the degree and by the compression
        position = 0
        progress.stage("Marching", count)
        for window in range(count):
            expansion, energies, held, gained = self._cross(window, count, watched=not faded[position])
            if self.must_start_again:
                return
            if (variance := energies.ravel()[1:].sum()) > 0:
                # Earlier losses count for less as the mean feeds in new variance.
                lost *= 1 - energies[self.windows.forgotten_degrees > 0, 0].sum() / variance
            is_saved = window + 1 == saved_windows[position]
            if is_saved and position in examined:
                self.above_degree[position] = self._above_degree_at_gauges(expansion, lost[0] / (gained or 1.0) + 1)
            lost += [gained, self._compress(expansion, compression, most_columns())]
            del expansion
            self.columns = max(self.columns, self._state.shape[1])
            progress.tick()
            if is_saved:
                by_degree, by_compression = (0.0, 0.0) if faded[position] else (max(held, lost[0]), lost[1])
                self.degree_loss = max(self.degree_loss, by_degree / (1 + by_degree))
                self.compression_loss = max(self.compression_loss, by_compression)
                self.present_loss = by_degree / (1 + by_degree) + by_compression
                position += 1
                rows = self._state.reshape(-1, self._system.size)
                yield rows[0].copy(), self._uncorrelated(rows[1:])

    def _compress(self, expansion: Array, fraction: float, most_columns: int) -> float:
        """Make the next state from a scaled expansion. Returns the fraction of the variance that it lacks."""
        weighted, weights = self._weighting.weighted(expansion)
        energies = np.einsum("aci,aci->ac", weighted, weighted)
        variance = energies.ravel()[1:].sum()
        state, dropped = forget(self.windows, weighted, energies, fraction * variance, most_columns)
        allowance = _ADDITIVE_COMPRESSION * variance
        if self._weighting.has_many_causes and state.shape[1] < USUAL_COLUMNS and dropped > allowance:
            state, dropped = forget(self.windows, weighted, energies, allowance, USUAL_COLUMNS)
        self._state = state[:, :, : self._system.size] / (self._volumes * weights)
        return dropped / variance if variance > 0 else 0.0

    def _uncorrelated(self, rows: Array) -> Array:
        weights = self._weighting.of_unknowns(rows)
        return compressed_rows(rows * weights) / weights

    def _cross(self, window: int, count: int, watched: bool) -> tuple[Array, Array, float, float]:
        """The expansion at the end of a window, scaled to L2, its squared lengths, and the fractions above
        its degree.
        """
        while True:
            expansion = self.windows.cross(self._stepper, window, self._state, 1)
            require_finite(expansion)
            expansion *= self._volumes
            energies = np.einsum("aci,aci->ac", expansion, expansion)
            held, gained = self._above_degree(energies)
            limit = _ABOVE_DEGREE_IF_SMALL if len(self.windows.indices) <= _SMALL_SET else _ABOVE_DEGREE
            enough = not watched or max(held / limit, gained * count / (2 * _ABOVE_DEGREE)) <= self._strictness
            if enough or not self._raise_degree(window) or self.must_start_again:
                return expansion, energies, held, gained
            del expansion

    def _above_degree(self, energies: Array) -> tuple[float, float]:
        """Fractions of the variance: what the memory would hold there by now, and what this window alone would add."""
        variance = energies.ravel()[1:].sum()
        if not len(self._system.acting) or not variance > ROUNDING * energies[0, 0]:
            return 0.0, 0.0
        by_index = energies.sum(axis=1)
        held, gained = (
            float(above_top_degree(np.bincount(degrees, by_index, self.degree + 1), self._strength) / variance)
            for degrees in (self.windows.indices.degrees, self.windows.forgotten_degrees)
        )
        return held * self._cancellation, gained

    def _above_degree_at_gauges(self, expansion: Array, windows_felt: float) -> Array:
        """The larger of the same two as variances, if so many windows have each lost as much as this one."""

        def above(degrees: Array) -> Array:
            top_two = (expansion[degrees == degree] / self._volumes for degree in (self.degree - 1, self.degree))
            variances = [self._gauge_variances(rows.reshape(-1, self._system.size)) for rows in top_two]
            return above_top_degree(np.pad(variances, ((self.degree - 1, 0), (0, 0))), self._strength)

        held, gained = above(self.windows.indices.degrees), above(self.windows.forgotten_degrees)
        return np.maximum(held * self._cancellation, gained * windows_felt)

    def _raise_degree(self, window: int) -> bool:
        old = self.windows
        new = self._raised(self.degree + 1, self._state.shape[1])
        if new is None:
            return False
        self.windows = new
        self.degree += 1
        if window and len(old.remembered) > 1:
            # One rise on the way costs little accuracy, and spares a large set a second march.
            self.must_start_again = self._risen_midway or len(old.indices) <= _SMALL_SET
            self._risen_midway = True
        state = np.zeros((len(new.remembered), *self._state.shape[1:]))
        state[np.searchsorted(new.remembered, new.indices.find(old.indices.keys[old.remembered]))] = self._state
        self._state = state
        self._stepper = Stepper(self._system, new.indices)
        return True
