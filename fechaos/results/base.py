"""What every kind of solution can do, given frames and a way to sample."""

import os
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import skfem

from fechaos.fem.triple import Triple
from fechaos.io.hdf5.store import Store
from fechaos.mesh.locator import Locator
from fechaos.results.arguments import saved_position
from fechaos.results.exporting import Extras, export
from fechaos.results.frame import Frame
from fechaos.results.plotting import plot
from fechaos.results.quantities import functional_view, point_view
from fechaos.results.report import Report
from fechaos.results.statistics import SAMPLES, Quantity, Statistics
from fechaos.results.storage import Packed, Parts, write_solution
from fechaos.results.view import View
from fechaos.support.checks import one_of
from fechaos.support.chunks import chunks
from fechaos.support.errors import InputError
from fechaos.support.types import Array

Sampler = Callable[[View], Iterator[Array]]


class BaseSolution(Statistics):
    """A random field at saved times. Fields are arrays over all degrees of freedom of `basis`."""

    _kind: ClassVar[str]  # names the subclass in saved files

    def __init__(
        self, basis: skfem.CellBasis, times: Any, frames: Sequence[Frame], report: Report, triple: Triple | None = None
    ) -> None:
        self._basis = basis
        self._times = np.array(times, dtype=float)
        self._frames = list(frames)
        self._report = report
        self._triple = Triple(basis) if triple is None else triple
        self._view = View.whole(int(basis.N))
        self._grams: dict[tuple[int, str], Array] = {}

    @property
    def basis(self) -> skfem.CellBasis:
        """The scikit-fem basis of the fields."""
        return self._basis

    @property
    def rank(self) -> int | None:
        """The dimension of the subspace that the run used, or None for the full mesh."""
        return self._report.rank

    @property
    def indices(self) -> list[list[tuple[int, int]]]:
        """The kept indices."""
        raise _no_expansion("indices")

    def total_variance(self, t: float | None = None) -> float:
        """The integral of the variance over the domain."""
        return float(self._squared_norms(self._frame(t).compact, "L2").sum())

    def mean_square(self, t: float | None = None, norm: str = "L2") -> float:
        """E‖u‖² in the norm "L2", "H1" or "H-1"."""
        frame, norm = self._frame(t).compact, one_of("norm", norm, ("L2", "H1", "H-1"))
        return float(self._triple.squared_norms(frame.mean[:, None], norm)[0] + self._squared_norms(frame, norm).sum())

    def at(self, points: Any) -> Quantity:
        """The statistics of u at `points`, of shape (dim, count). If u has components, they make a first axis."""
        return Quantity(self, point_view(self._locator, points))

    def functional(self, form: Any, *, boundary: str | None = None) -> Quantity:
        """The statistics of one number that is linear in u, such as an average or a flux.

        `form` is a `skfem.LinearForm`, a `skfem.Functional` of `w.u`, or a weight for each degree of freedom.
        A form is integrated over the domain, or over the named `boundary`.
        """
        return Quantity(self, functional_view(self._basis, form, boundary))

    def plot(self, field: Any = None, t: float | None = None, *, component: int = 0, ax: Any = None) -> Any:
        """A Matplotlib figure of the mean and the standard deviation, or of one `field`.

        `field` is "mean", "variance", "std" or an array over the degrees of freedom. In 3D the surface is shown.
        With `ax`, the plot goes into those axes; in 2D and 3D it then shows the mean unless told otherwise.
        """
        return plot(self, field, t, component, ax)

    def export(
        self,
        path: str | os.PathLike[str],
        t: float | None = None,
        *,
        samples: int = 0,
        coefficients: Any = (),
        quantiles: Any = (),
        exceedance: Any = (),
        sobol: bool = False,
        count: int = SAMPLES,
        seed: int = 0,
    ) -> Path:
        """Write the mean, variance and std for ParaView, and return the path.

        A .pvd or .xdmf gets every saved time and a .vtu the last, unless `t` picks one. On request there are also
        `samples` realisations, the `coefficients` of a list of indices, `quantiles` and the `exceedance` of levels
        (both from `count` samples), and each noise's `sobol` shares.
        """
        export(self, path, t, Extras(samples, coefficients, quantiles, exceedance, sobol, count, seed))
        return Path(path).expanduser()

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the whole solution to one HDF5 file for `load_solution`, and return the path."""
        write_solution(path, self._kind, (self._basis, self._times, self._frames, self._report), self._packed())
        return Path(path).expanduser()

    @abstractmethod
    def _packed(self) -> Packed:
        """The subclass's own plain values and arrays. They are saved under the name of its kind."""

    @classmethod
    @abstractmethod
    def _unpacked(cls, parts: Parts, store: Store) -> Self:
        """The solution that was saved in `store`, given the parts that all kinds share."""

    @abstractmethod
    def _sampler(self, position: int, count: int, seed: int) -> Sampler:
        """A function from a view to chunks (samples, view.size) of bounded size, `count` samples in all.

        It is called with one view after another, and must give the same realisations each time.
        """

    def _row(self, index: list[tuple[int, int]]) -> int:
        """The number of a kept index: 0 for the mean, and i + 1 for row i of the frames."""
        raise _no_expansion("coefficient")

    def _rows_by_noise(self, rows: int, total: bool) -> list[Array]:
        """For each noise, those of the first `rows` rows that depend on it alone, or with `total` at all."""
        raise _no_expansion("sobol")

    def _realize(self, position: int, view: View, increments: Any, grid: Any) -> Array:
        """The flat values of `view` for a recorded noise."""
        raise _no_expansion("realize")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_grams": {}}  # keyed by addresses, which a copy does not keep

    @property
    def _solution(self) -> "BaseSolution":
        return self

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._basis)

    def _position(self, t: float | None) -> int:
        return saved_position(self._times, t)

    def _squared_norms(self, frame: Frame, norm: str) -> Array:
        """The squared norm of each row of one of this solution's frames."""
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


def _no_expansion(name: str) -> InputError:
    return InputError(
        f"`{name}` needs one global chaos expansion, which `march` and keep='moments' do not keep. "
        "Use a plain `solve` for this statistic."
    )
