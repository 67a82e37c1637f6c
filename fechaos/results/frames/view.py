"""Linear quantities of a field: all its values, its values at points, or a functional."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from fechaos.results.frames.frame import Frame
from fechaos.support.chunks import chunks
from fechaos.support.types import Array


@dataclass(frozen=True, eq=False)
class View:
    """The quantities `pick @ u + offset`, or `u[pick]` for a slice. Users get them arranged in `shape`."""

    pick: sp.csr_array | slice
    shape: tuple[int, ...]
    offset: float = 0.0

    @classmethod
    def whole(cls, dofs: int) -> "View":
        """Every degree of freedom."""
        return cls(slice(0, dofs), (dofs,))

    @property
    def size(self) -> int:
        """The number of quantities."""
        return int(np.prod(self.shape))

    def part(self, part: slice) -> "View":
        """A run of these quantities."""
        shape = (part.stop - part.start,)
        if isinstance(self.pick, slice):
            return View(slice(self.pick.start + part.start, self.pick.start + part.stop), shape)
        return View(self.pick[part], shape, self.offset)

    def of_rows(self, fields: Array) -> Array:
        """The linear part of the quantities for each row of `fields`. It may share their memory."""
        if isinstance(self.pick, slice):
            return fields[:, self.pick]
        used = np.unique(self.pick.indices)
        matrix, values = self.pick[:, used], np.empty((len(fields), self.size))
        for part in chunks(len(fields), max(len(used), self.size)):
            values[part] = (matrix @ fields[part, used].T).T
        return values

    def mean(self, frame: Frame) -> Array:
        return self.of_rows(frame.mean[None])[0] + self.offset

    def of_frame(self, frame: Frame) -> Frame:
        """The frame of the quantities."""
        mean = self.mean(frame)
        if frame.vectors is None:
            return Frame(mean, self.of_rows(frame.weights))
        return Frame(mean, frame.weights, self.of_rows(frame.vectors.T).T)

    def pieces(self, frame: Frame) -> Iterator[tuple[slice, Frame]]:
        """`of_frame` for one run of quantities after another, so that no copy of the rows is large."""
        copies = frame.vectors is None and not isinstance(self.pick, slice)
        for part in chunks(self.size, len(frame.weights)) if copies else [slice(0, self.size)]:
            yield part, self.part(part).of_frame(frame)

    def variance(self, frame: Frame, rows: Array | None = None) -> Array:
        """The variance of the quantities that the numbered rows hold, by default all."""
        variance = np.empty(self.size)
        for part, piece in self.pieces(frame):
            variance[part] = piece.variance(rows)
        return variance

    def arranged(self, values: Array) -> Any:
        """`values` with the last axis in the users' shape. A lone value is a float."""
        values = values.reshape(values.shape[:-1] + self.shape)
        return values if values.ndim else float(values)
