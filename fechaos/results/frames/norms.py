"""Norms in space of the rows of frames."""

from typing import Any

import numpy as np

from fechaos.fem.integration.triple import Triple
from fechaos.results.frames.frame import Frame
from fechaos.support.chunks import chunks
from fechaos.support.types import Array


class Norms:
    """The squared norms "L2", "H1" and "H-1" for the frames of one solution, which often share their vectors."""

    def __init__(self, triple: Triple) -> None:
        self._triple = triple
        self._grams: dict[tuple[int, str], Array] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_grams": {}}  # keyed by addresses, which a copy does not keep

    def of_mean(self, frame: Frame, norm: str) -> float:
        """The squared norm of the mean."""
        return float(self._triple.squared_norms(frame.mean[:, None], norm)[0])

    def of_rows(self, frame: Frame, norm: str) -> Array:
        """The squared norm of each row."""
        norms = np.empty(len(frame.weights))
        for part in chunks(*frame.weights.shape):
            rows = frame.weights[part]
            if frame.vectors is None:
                norms[part] = self._triple.squared_norms(rows.T, norm)
            else:
                norms[part] = np.einsum("ij,ij->i", rows @ self._gram(frame.vectors, norm), rows)
        return norms

    def _gram(self, vectors: Array, norm: str) -> Array:
        key = (id(vectors), norm)
        if key not in self._grams:
            self._grams[key] = self._triple.gram(vectors, norm)
        return self._grams[key]
