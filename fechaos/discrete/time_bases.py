"""The Gaussian variables in which a run expands its noises."""

from dataclasses import dataclass

import numpy as np

from fechaos.discrete.discretisation import Discretisation
from fechaos.noise.modes import Modes, cosine_modes, legendre_modes
from fechaos.noise.processes import Noise
from fechaos.support.types import Array

TIME_BASES = ("legendre", "cosine")


@dataclass(frozen=True)
class Basis:
    """Variable v is `weights[v] @ dX` for its term's increments, and has the covariance `integrals[v]` with them."""

    weights: Array
    integrals: Array


def term_rows(variables: Array) -> dict[int, slice]:
    """The variables of each term that has any. Their modes are 0, 1, …"""
    terms, first, count = np.unique(variables[:, 0], return_index=True, return_counts=True)
    return {int(term): slice(int(a), int(a + n)) for term, a, n in zip(terms, first, count, strict=True)}


class TimeBases:
    """Modes on the whole run, or adapted to end at one saved time.

    A basis is far better at the end of its interval than inside it, so `tol` expands anew for each saved time.
    The first `leading` modes stay those of the whole run, since `Expansion` data refer to them.
    """

    def __init__(self, discretisation: Discretisation, name: str, leading: int = 0) -> None:
        self._discretisation, self.name, self._leading = discretisation, name, leading
        self._modes: dict[tuple[Noise, int | None], Modes] = {}

    def modes(self, term: int, count: int, node: int | None = None) -> Modes:
        """The first `count` modes of a term's noise, for the whole run or for the time `grid[node]`."""
        noise = self._discretisation.assembly.first_terms(term + 1)[term].noise
        key = (noise, node if self.name == "legendre" else None)
        if key not in self._modes or self._modes[key].weights.shape[1] < count:
            increments = self._discretisation.increments(term)
            if self.name == "cosine":
                self._modes[key] = cosine_modes(noise, increments, count)
            else:
                self._modes[key] = legendre_modes(increments, count, upto=node, leading=self._leading if node else 0)
        known = self._modes[key]
        return Modes(known.integrals[:, :count], known.weights[:, :count])

    def basis(self, variables: Array, node: int | None = None) -> Basis:
        weights, integrals = np.zeros((2, len(variables), len(self._discretisation.grid) - 1))
        for term, rows in term_rows(variables).items():
            modes = self.modes(term, rows.stop - rows.start, node)
            weights[rows], integrals[rows] = modes.weights.T, modes.integrals.T
        return Basis(weights, integrals)

    def for_each(self, variables: Array, nodes: Array) -> list[Basis]:
        """The best basis for each of the saved times at `nodes`. Cosines are always those of the whole run."""
        if self.name == "cosine":
            return [self.basis(variables)] * len(nodes)
        return [self.basis(variables, int(node)) for node in nodes]
