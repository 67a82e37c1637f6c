"""The Gaussian variables in which a run expands its noises.

A variable is a pair (source, mode). For a noise term it is a weighted sum of that noise's increments. A variable of any
other source is independent of all noises, so its weights and its integrals are zero.
"""

import numpy as np

from fechaos.discrete.discretisation import Discretisation
from fechaos.noise.modes import Modes, cosine_modes, legendre_modes
from fechaos.noise.processes import Noise
from fechaos.support.types import Array

TIME_BASES = ("legendre", "cosine")


def source_columns(variables: Array) -> dict[int, slice]:
    """The variables of each source that has any. Their modes are 0, 1, …"""
    sources, firsts, counts = np.unique(variables[:, 0], return_index=True, return_counts=True)
    return {
        int(source): slice(int(first), int(first + count))
        for source, first, count in zip(sources, firsts, counts, strict=True)
    }


class TimeBases:
    """Modes on the whole run, or made to end at one saved time.

    A basis is far better at the end of its interval than inside it, so `tol` expands anew for each saved time.
    The first `leading` modes stay those of the whole run, since `Expansion` data refer to them.
    """

    def __init__(self, discretisation: Discretisation, name: str, leading: int = 0) -> None:
        self.name = name
        self._discretisation = discretisation
        self._leading = leading
        self._modes: dict[tuple[Noise, int | None], Modes] = {}

    def of_term(self, term: int, count: int, step: int | None = None) -> Modes:
        """The first `count` modes of a term's noise, for the whole run or for the time `grid[step]`."""
        noise = self._discretisation.assembly.first_terms(term + 1)[term].noise
        key = (noise, step if self.name == "legendre" else None)
        if key not in self._modes or self._modes[key].weights.shape[1] < count:
            increments = self._discretisation.increments(term)
            if self.name == "cosine":
                self._modes[key] = cosine_modes(noise, increments, count)
            else:
                self._modes[key] = legendre_modes(increments, count, upto=step, leading=self._leading if step else 0)
        known = self._modes[key]
        return Modes(known.integrals[:, :count], known.weights[:, :count])

    def modes(self, variables: Array, step: int | None = None) -> Modes:
        """A column for each of the `variables`."""
        term_count = self._discretisation.assembly.term_count
        integrals, weights = np.zeros((2, len(self._discretisation.grid) - 1, len(variables)))
        for source, columns in source_columns(variables).items():
            if term_count is None or source < term_count:
                own = self.of_term(source, columns.stop - columns.start, step)
                integrals[:, columns] = own.integrals
                weights[:, columns] = own.weights
        return Modes(integrals, weights)

    def for_each(self, variables: Array, saved_steps: Array) -> list[Modes]:
        """The best modes for each saved time. Cosines are always those of the whole run."""
        if self.name == "cosine":
            return [self.modes(variables)] * len(saved_steps)
        return [self.modes(variables, int(step)) for step in saved_steps]
