"""The Gaussian variables in which a run expands its noises on one time grid.

A variable of a term is a weighted sum of that noise's increments. One of a random start is independent of all noises,
so its weights and its integrals are zero.
"""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from fechaos.chaos.variables import VariableTable
from fechaos.noise.adapted import adapted_modes
from fechaos.noise.increments import Increments, increment_covariance
from fechaos.noise.modes import Modes, cosine_modes, legendre_modes
from fechaos.noise.processes import Noise
from fechaos.support.types import Array

TIME_BASES = ("auto", "legendre", "cosine")

#: The first so many functions of time that a noise is to be integrated against, as `adapted_modes` takes them.
Family = Callable[[int], Array]


class GridNoises:
    """The `noises` of the terms on the grid `times`. The terms `ordinary` have the ordinary product."""

    def __init__(self, noises: Sequence[Noise], times: Array, ordinary: tuple[int, ...] = ()) -> None:
        self.ordinary = ordinary
        self.noises = noises
        self.times = times
        self._increments: dict[Noise, Increments] = {}

    def increments(self, term: int) -> Increments:
        """The covariance of the increments of a term's noise."""
        noise = self.noises[term]
        if noise not in self._increments:
            self._increments[noise] = increment_covariance(noise, self.times)
        return self._increments[noise]


class TimeBases:
    """Modes on the whole grid, or made to end at one saved time: cosines, Legendre polynomials, or adapted ones.

    A basis is far better at the end of its interval than inside it, so `tol` expands anew for each saved time.
    The first `leading` modes stay those of the whole run, since `Expansion` data refer to them.
    """

    def __init__(self, noises: GridNoises, name: str, leading: int = 0) -> None:
        self.noises = noises
        self.name = name
        self._leading = leading
        self._families: dict[tuple[int, int | None], Family] = {}
        self._modes: dict[Hashable, Modes] = {}

    @property
    def may_adapt(self) -> bool:
        return self.name == "auto" and not self._leading

    @property
    def has_adapted(self) -> bool:
        return bool(self._families)

    def adapt(self, terms: Sequence[int], step: int, family: Family) -> None:
        """From now on, take the modes of these terms, which have one noise, from `family` at the time `grid[step]`."""
        self._families |= {(term, step): family for term in terms}

    def of_term(self, term: int, count: int, step: int | None = None) -> Modes:
        """The first `count` modes of a term's noise, for the whole grid or for the time `grid[step]`."""
        step = None if self.name == "cosine" else step
        family = self._families.get((term, step))
        key = (self.noises.noises[term], step, family)
        if key not in self._modes or self._modes[key].weights.shape[1] < count:
            self._modes[key] = self._make(term, count, step, family)
        known = self._modes[key]
        return Modes(known.integrals[:, :count], known.weights[:, :count])

    def _make(self, term: int, count: int, step: int | None, family: Family | None) -> Modes:
        increments = self.noises.increments(term)
        if family is not None:
            return adapted_modes(increments, family, count).padded(count)
        if self.name == "cosine":
            return cosine_modes(self.noises.noises[term], increments, count)
        return legendre_modes(increments, count, upto=step, leading=self._leading if step else 0)

    def modes(self, variables: VariableTable, step: int | None = None) -> Modes:
        """A column for each of the `variables`."""
        integrals, weights = np.zeros((2, len(self.noises.times) - 1, len(variables)))
        for source, columns in variables.by_source().items():
            if source < len(self.noises.noises):
                basis = self.of_term(source, columns.stop - columns.start, step)
                integrals[:, columns] = basis.integrals
                weights[:, columns] = basis.weights
        return Modes(integrals, weights)

    def for_each(self, variables: VariableTable, saved_steps: Array) -> list[Modes]:
        """The best modes for each saved time. Cosines are always those of the whole run."""
        if self.name == "cosine":
            return [self.modes(variables)] * len(saved_steps)
        return [self.modes(variables, int(step)) for step in saved_steps]
