"""What every kind of solution offers to users, on top of its `Source`."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import skfem
from numpy.typing import ArrayLike

from fechaos.fem.integration.triple import Triple
from fechaos.results.frames.norms import Norms
from fechaos.results.frames.quantities import functional_view, point_view
from fechaos.results.frames.view import View
from fechaos.results.models.source import SAMPLES, Source
from fechaos.results.output.exporting import Extras, export, to_meshio
from fechaos.results.output.plotting import plot
from fechaos.results.statistics.statistics import Quantity, Statistics, warn_unless_finite
from fechaos.results.statistics.summary import summary
from fechaos.results.storage.files import write_source
from fechaos.support.checks import one_of
from fechaos.support.types import Array

if TYPE_CHECKING:  # Matplotlib is optional.
    import meshio
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class BaseSolution(Statistics[Array]):
    """A random field at saved times: any result of `solve`, `march`, `stationary` or `load_solution`.

    Fields are arrays over all degrees of freedom of `basis`.
    """

    def __init__(self, source: Source, triple: Triple | None = None) -> None:
        super().__init__(source, View.whole(int(source.basis.N)))
        self._norms = Norms(Triple(source.basis) if triple is None else triple)

    @property
    def basis(self) -> skfem.CellBasis:
        """The scikit-fem basis of the fields."""
        return self._source.basis

    @property
    def rank(self) -> int | None:
        """The dimension of the subspace that the run used, or None for the full mesh."""
        return self._source.report.rank

    @property
    def indices(self) -> list[list[tuple[int, int]]]:
        """The kept indices by rising degree, each a list of pairs (term, mode). The first is [], the mean."""
        return self._source.indices()

    def total_variance(self, t: float | None = None) -> float:
        """The integral of the variance over the domain."""
        variance = float(self._norms.of_rows(self._frame(t).compact, "L2").sum())
        warn_unless_finite("total variance", variance)
        return variance

    def mean_square(self, t: float | None = None, norm: str = "L2") -> float:
        """E‖u‖² in the norm "L2", "H1" or "H-1"."""
        frame = self._frame(t).compact
        norm = one_of("norm", norm, ("L2", "H1", "H-1"))
        square = self._norms.of_mean(frame, norm) + float(self._norms.of_rows(frame, norm).sum())
        warn_unless_finite("mean square", square)
        return square

    def at(self, points: ArrayLike) -> Quantity:
        """The statistics of u at `points`, of shape (dim, count). If u has components, they make a first axis.

        A lone point of shape (dim,) gives plain numbers. A point outside the mesh is an error.

        Examples:
            >>> import skfem, fechaos as fc
            >>> noise = fc.Term(fc.White(), additive=2.0)
            >>> problem = fc.Problem(skfem.MeshLine().refined(2), reaction=-2.0, terms=[noise])
            >>> fc.stationary(problem).at([[0.1, 0.5, 0.9]]).std().shape
            (3,)
        """
        return Quantity(self._source, point_view(self._source.locator, points))

    def functional(
        self, form: skfem.LinearForm | skfem.Functional | ArrayLike, *, boundary: str | None = None
    ) -> Quantity:
        """The statistics of one number that is linear in u, such as an average or a flux.

        `form` is a `skfem.LinearForm`, a `skfem.Functional` of `w.u`, or a weight for each degree of freedom.
        A form is integrated over the domain, or over the named `boundary`.

        Examples:
            >>> import skfem, fechaos as fc
            >>> noise = fc.Term(fc.White(), additive=2.0)
            >>> problem = fc.Problem(skfem.MeshLine().refined(2), reaction=-2.0, terms=[noise])
            >>> content = fc.stationary(problem).functional(skfem.LinearForm(lambda v, w: v))
            >>> print(f"{content.exceedance(1.0):.3f}")
            0.159
        """
        return Quantity(self._source, functional_view(self._source.basis, form, boundary))

    def plot(
        self,
        field: str | ArrayLike | None = None,
        t: float | None = None,
        *,
        component: int = 0,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """A Matplotlib figure of the mean and the standard deviation, or of one `field`.

        `field` is "mean", "variance", "std" or an array over the degrees of freedom. In 3D the surface is shown.
        With `ax`, the plot goes into those axes; in 2D and 3D it then shows the mean unless told otherwise.
        """
        return plot(self._source, field, t, component, ax)

    def export(
        self,
        path: str | os.PathLike[str],
        t: float | None = None,
        *,
        samples: int = 0,
        coefficients: Iterable[Sequence[tuple[int, int]]] = (),
        quantiles: ArrayLike = (),
        exceedance: ArrayLike = (),
        sobol: bool = False,
        count: int = SAMPLES,
        seed: int = 0,
    ) -> Path:
        """Write the mean, variance and std for ParaView, and return the path.

        A .pvd or .xdmf gets every saved time and a .vtu the last, unless `t` picks one. A .vtk, .msh, .med, .dat, .tec,
        .avs or .ply holds one time too. On request there are also
        `samples` realisations, the `coefficients` of a list of indices, `quantiles` and the `exceedance` of levels
        (exact if u is Gaussian, and otherwise from `count` samples),
        and each noise's `sobol` shares.
        """
        export(self._source, path, t, Extras(samples, coefficients, quantiles, exceedance, sobol, count, seed))
        return Path(path).expanduser()

    def to_meshio(
        self,
        t: float | None = None,
        *,
        samples: int = 0,
        coefficients: Iterable[Sequence[tuple[int, int]]] = (),
        quantiles: ArrayLike = (),
        exceedance: ArrayLike = (),
        sobol: bool = False,
        count: int = SAMPLES,
        seed: int = 0,
    ) -> "meshio.Mesh":
        """A `meshio.Mesh` with the fields that `export` writes, at the saved time `t` or the last."""
        return to_meshio(self._source, t, Extras(samples, coefficients, quantiles, exceedance, sobol, count, seed))

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the whole solution to one HDF5 file for `load_solution`, and return the path."""
        write_source(path, self._source)
        return Path(path).expanduser()

    def _repr_mimebundle_(self, include: object = None, exclude: object = None) -> dict[str, str]:
        """A notebook shows the summary that `print` gives."""
        return {"text/plain": str(self)}

    def __str__(self) -> str:
        return summary(self._source, self._norms)

    def __repr__(self) -> str:
        return f"<fechaos.{type(self).__name__}: {self.basis.N:,} degrees of freedom>"


def source_of(solution: BaseSolution) -> Source:
    """For the library to read and not to change."""
    return solution._source
