"""Time series for ParaView that are whole at every moment.

A series is an index file and, beside it, a file for each time, named STEM.GENERATION.FRAME. A new series takes a new
generation, so the earlier one stays whole until the index is replaced, in one step. Then its files are removed.
"""

import os
import re
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import skfem

from fechaos.io.atomic import PARTIAL, checked_path, remove_abandoned, replacing, writing
from fechaos.io.paraview.grid import ExportGrid, Fields
from fechaos.io.paraview.vtu import VtuFormat
from fechaos.io.paraview.xdmf import XdmfFormat
from fechaos.support.errors import InputError
from fechaos.support.types import Array

SERIES_FORMATS: dict[str, type[VtuFormat | XdmfFormat]] = {".pvd": VtuFormat, ".xdmf": XdmfFormat}


class SeriesWriter:
    """Writes a .pvd or .xdmf series one time after another."""

    def __init__(self, path: Any, basis: skfem.CellBasis) -> None:
        self.path = checked_path(path)
        if self.path.suffix.lower() not in SERIES_FORMATS:
            raise InputError(f"The name of a series must end in .pvd or .xdmf; got {self.path.name!r}.")
        self.grid = ExportGrid(basis)
        self._format = SERIES_FORMATS[self.path.suffix.lower()](self.grid)
        self._stem = _plain_stem(self.path.stem)
        remove_abandoned(self.path)
        remove_abandoned(self.path.with_name(f"{self._stem}."))
        with writing(self.path):
            self._generation = 1 + max(self._frames_on_disk().values(), default=0)
        self._times: list[float] = []
        self._entries: list[str] = []
        self._published = 0

    def add(self, t: float, fields: Mapping[str, Array]) -> None:
        """Append a time, with a value of each field for each degree of freedom. The series can then be opened."""
        dofs = self.grid.matrix.shape[1]
        for name, values in fields.items():
            if np.shape(values) != (dofs,):
                raise InputError(f"The field {name!r} must have shape ({dofs},); got {np.shape(values)}.")
        self.stage(t, ((name, self.grid.point_data(self.grid.matrix @ values)) for name, values in fields.items()))
        self.publish()

    def stage(self, t: float, point_data: Fields) -> None:
        """Write a time, given at the points of `grid`. Readers do not see it until `publish`."""
        if not np.isfinite(t) or (self._times and t <= self._times[-1]):
            raise InputError(f"The times of a series must be finite and increase; got {t!r}.")
        with writing(self.path):
            self._entries.append(self._format.write_frame(self._frame_path(len(self._entries)), float(t), point_data))
        self._times.append(t)

    def publish(self) -> None:
        """Show readers all the times written so far, in place of any earlier series of this name."""
        with writing(self.path), replacing(self.path) as file:
            file.write(self._format.index(self._entries).encode())
        first, self._published = not self._published, len(self._entries)
        if first:
            with suppress(OSError):
                self._remove_unlisted()

    def discard(self) -> None:
        """Remove the times that were staged but not published."""
        while len(self._entries) > self._published:
            del self._entries[-1], self._times[-1]
            with suppress(OSError):
                self._frame_path(len(self._entries)).unlink()

    def _frame_path(self, frame: int) -> Path:
        return self.path.with_name(f"{self._stem}.{self._generation}.{frame:04d}{self._format.suffix}")

    def _frames_on_disk(self) -> dict[Path, int]:
        """The generation of each file that is named like one of this series."""
        pattern = re.compile(rf"{re.escape(self._stem)}\.([0-9]+)\.[0-9]{{4,}}{re.escape(self._format.suffix)}")
        matches = filter(None, map(pattern.fullmatch, os.listdir(self.path.parent)))
        return {self.path.with_name(match[0]): int(match[1]) for match in matches}

    def _remove_unlisted(self) -> None:
        """Remove earlier generations, but not one that the user kept by copying or renaming its index."""
        earlier = {path: number for path, number in self._frames_on_disk().items() if number < self._generation}
        for index in self.path.parent.iterdir() if earlier else []:
            if self.path.suffix.lower() in index.name.lower() and index.suffix != PARTIAL and index.is_file():
                listed = re.findall(rf'[">]{re.escape(self._stem)}\.([0-9]+)\.'.encode(), index.read_bytes())
                kept = set(map(int, listed))
                earlier = {path: number for path, number in earlier.items() if number not in kept}
        for path in earlier:
            path.unlink()


def _plain_stem(stem: str) -> str:
    """A stem that every reader can follow. XDMF readers split names at colons, for one."""
    plain = re.sub(r"[^A-Za-z0-9_.-]", "_", stem)[:100]
    return plain if plain == stem else f"{plain}-{zlib.crc32(os.fsencode(stem)):08x}"
