"""What terms with `space` add to a solution: parts that are independent of its model, and of each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fechaos.results.frames.frame import Frame
from fechaos.results.sampling.gaussian_paths import NormalRows, SteppedField
from fechaos.results.sampling.multiplied_paths import SteppedMoments, no_paths
from fechaos.results.sampling.sampler import Paths
from fechaos.stepping.noise_fields.multiplied import MultipliedPaths
from fechaos.stepping.noise_fields.paths import FieldPaths
from fechaos.support.errors import InputError
from fechaos.support.streams import Stream
from fechaos.support.types import Array


@dataclass(eq=False)
class FieldPart:
    """The Gaussian field of one `term`, as `rows` for each saved time. None is for the closed covariance of all terms.

    With `by_path`, a sample does not depend on how many are drawn. Some files were saved without.
    """

    term: int | None
    rows: list[Array]
    stepped: FieldPaths | MultipliedPaths | None = None
    by_path: bool = True

    def paths(self) -> Paths:
        frames = [Frame(np.zeros(rows.shape[1]), rows) for rows in self.rows]
        if isinstance(self.stepped, MultipliedPaths):
            return SteppedMoments(frames, self.stepped)
        if self.term is None:
            raise no_paths("march")
        if len(frames) == 2:  # No other saved time has to go with this one.
            return NormalRows(frames, [Stream.FIELD_PATHS, self.term])
        if self.stepped is None:
            raise InputError(
                "Paths of a noise that is a field, and coloured in time, cannot pass through so many saved times. "
                "For samples, solve again with fewer."
            )
        return SteppedField(frames, [Stream.FIELD_PATHS, self.term], self.stepped, not self.by_path)


@dataclass(frozen=True)
class NoiseFields:
    """Noise k of the model belongs to term `owners[k]`, of which a field may have many.

    There are so many `shares` of the variance: one for each term, and a last one for a random start.
    """

    owners: list[int]
    parts: list[FieldPart]
    shares: int

    @property
    def is_closed(self) -> bool:
        """Whether one part holds the covariance of all terms."""
        return any(part.term is None for part in self.parts)

    def joined(self, frames: Sequence[Frame]) -> Sequence[Frame]:
        """The model's frames with the rows of the parts after their own. The parts then share that memory."""
        return [self._joined(frame, position) for position, frame in enumerate(frames)] if self.parts else frames

    def _joined(self, frame: Frame, position: int) -> Frame:
        blocks = [frame.expand(frame.weights), *(part.rows[position] for part in self.parts)]
        filled = [rows for rows in blocks if len(rows)]
        rows = filled[0] if len(filled) == 1 else np.vstack(blocks)
        _, *shared = np.split(rows, np.cumsum([len(block) for block in blocks[:-1]]))
        for part, part_rows in zip(self.parts, shared, strict=True):
            part.rows[position] = part_rows
        return replace(frame, weights=rows, vectors=None)

    def rows_by_term(self, position: int, by_noise: list[Array], first: int, total: bool) -> list[Array]:
        """From the rows that each noise of the model enters. Those of the parts follow its `first` rows."""
        if self.is_closed:
            raise InputError(
                "`sobol` needs a chaos expansion, and the closed equation of the second moment has none. For shares, "
                "solve with one term at a time, or give the noise a correlation length and use `solve`."
            )
        ends = np.cumsum([first, *(len(part.rows[position]) for part in self.parts)])
        involved = np.zeros((self.shares, ends[-1]), bool)
        for owner, rows in zip(self.owners, by_noise, strict=False):
            involved[owner, rows] = True
        for part, start, end in zip(self.parts, ends, ends[1:], strict=False):
            involved[part.term, start:end] = True
        if not total:
            involved &= involved.sum(axis=0) == 1
        return [np.flatnonzero(rows) for rows in involved]
