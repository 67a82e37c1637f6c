"""Quadrature for fields that oscillate within a cell.

The integrals ∫ f φ project a field onto the basis, and are small where f oscillates faster than the basis can. The
few quadrature points of a cell instead alias such a field to a smooth one of full size, and over a series of ever finer
terms these add up without bound.

So in some cells f is expanded in Legendre polynomials. If degrees that the basis's own rule cannot integrate hold
much of its mean square, it is integrated by a Gauss rule of the degree that it has. On triangles and tetrahedra, both
use the coordinates of a square or cube that is collapsed onto the cell.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import skfem
from numpy.polynomial.legendre import legvander
from scipy.special import roots_legendre

from fechaos.fem.integration.places import QuadraturePoints
from fechaos.fem.integration.region import Region
from fechaos.mesh import skfem_internals
from fechaos.mesh.locator import SIMPLEX_AXES
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.types import Array

Values = Callable[[QuadraturePoints], Array | None]

_RESOLVED_DEGREES = 3  # A field with no more has under a wave in a cell, and is not aliased.
_TAIL = 0.05  # of the mean square. A jump leaves less above those degrees, unless it cuts nearly all the field's cells.
_SLIGHT_TAIL = 0.005  # in most of a field's cells. Linear elements then integrate a wave to half a per cent.
_FIRST_SIZE = 16  # points along each axis. With fewer, an aliased field looks smooth too often.
_SAMPLE_POINTS = 2**14  # about a millisecond for each field
_LEAST_CELLS = 8  # of a sample. If fewer than half as many are rough, that is a local feature and is left.
_MOST_SAMPLE_POINTS = 2**21  # in all the cells of a sample
_MOST_SIZE = 2048  # points along one axis, whose transform is a dense matrix
_MOST_VALUES = 10_000_000  # cells × points × local functions of one rule: with the gradients, about 300 MB


@dataclass(frozen=True)
class Content:
    """A field's mean square in the sampled cells, and how many degrees it has in a cell.

    `is_rough` if the basis's own rule integrates it badly, which begins before it is aliased.
    """

    mean_square: float
    degrees: int
    is_rough: bool = False

    @property
    def is_resolved(self) -> bool:
        return self.degrees <= _RESOLVED_DEGREES


def _gauss_rule(refdom: type, size: int) -> tuple[Array, Array]:
    ticks, weights = roots_legendre(size)
    dim = refdom.dim()  # type: ignore[attr-defined]
    points = np.array(np.meshgrid(*[(ticks + 1) / 2] * dim, indexing="ij")).reshape(dim, -1)
    weights = np.prod(np.meshgrid(*[weights / 2] * dim), axis=0).ravel()
    for axis in range(1, SIMPLEX_AXES.get(refdom, 0)):
        room = 1 - points[:axis].sum(axis=0)
        points[axis] *= room
        weights *= room
    return points, weights


@cache
def _legendre_transform(size: int) -> Array:
    """From values at Gauss points to coefficients whose squares add up to the mean square."""
    ticks, weights = roots_legendre(size)
    return legvander(ticks, size - 1) * np.sqrt(2 * np.arange(size) + 1) * weights[:, None] / 2


class Projector:
    """Finds, for a field, the `cells` with a rule that integrates it. `values` gives the field at any places."""

    def __init__(self, cells: Region) -> None:
        self._cells, self._basis = cells, cells.basis
        self._dim = int(self._basis.mesh.dim())
        self._own_size = int(np.ceil(len(self._basis.W) ** (1 / self._dim) - 1e-9))
        self._samples: dict[int, Region] = {}
        self._finer: dict[int, Region] = {}
        self._has_warned = False

    def content(self, values: Values) -> Content:
        size, content = _FIRST_SIZE, Content(0.0, 0)
        while size <= _MOST_SIZE and _LEAST_CELLS * size**self._dim <= _MOST_SAMPLE_POINTS:
            sample = self._sample(size)
            try:
                found = values(QuadraturePoints(sample))
            except InputError:  # It holds for the basis's own points only, or is refused there with the reason.
                return Content(0.0, 0)
            if found is None or not found.any():
                break
            content = self._expanded(np.broadcast_to(found, (*found.shape[:-2], *sample.basis.dx.shape)), size)
            if 2 * content.degrees <= size:
                break
            size *= 2
        return content

    def region(self, name: str, values: Values) -> Region:
        content = self.content(values)
        if content.is_resolved and not content.is_rough:
            return self._cells
        # Beyond these degrees a wave's coefficients fall steeply. Rounding up keeps the rules few.
        wanted = int(np.ceil(2 ** (np.ceil(2 * np.log2(0.75 * content.degrees + 2)) / 2)))
        size = min(wanted, int((_MOST_VALUES / self._basis.element_dofs.size) ** (1 / self._dim)))
        if 2 * size < content.degrees + 2 and not content.is_resolved and not self._has_warned:
            self._has_warned = True
            warn_accuracy(
                f"{name} varies too fast within a cell to be integrated, so it may act as a smooth field that it is "
                "not. Refine the mesh or leave such terms out. For noise that is white in space, write the one term "
                'fechaos.Term(noise, space="white", ...).'
            )
        if size**self._dim <= len(self._basis.W):
            return self._cells
        if size not in self._finer:
            self._finer[size] = Region(self._with_rule(size, None), self._cells.pattern)
        return self._finer[size]

    def _expanded(self, values: Array, size: int) -> Content:
        scale, cells = np.abs(values).max(), values.shape[-2]
        coefficients = (values / scale).reshape(-1, cells, *[size] * self._dim)
        for _ in range(self._dim):
            coefficients = np.tensordot(coefficients, _legendre_transform(size), (2, 0))
        squares = (coefficients**2).sum(axis=0).reshape(cells, -1)
        degree = np.indices([size] * self._dim).max(axis=0).ravel()
        tails = np.cumsum(np.bincount(degree, squares.sum(axis=0))[::-1])[::-1]
        by_cell = squares.sum(axis=1)
        rough = squares[:, degree >= min(self._own_size, _RESOLVED_DEGREES)].sum(axis=1) > _SLIGHT_TAIL * by_cell
        with np.errstate(over="ignore"):
            mean_square = float(scale**2 * tails[0] / cells)
        if 2 * rough.sum() < min(_LEAST_CELLS, cells):
            return Content(mean_square, 0)
        degrees = int(np.count_nonzero(tails > _TAIL * tails[0]))
        return Content(mean_square, degrees, bool(2 * by_cell[rough].sum() > by_cell.sum()))

    def _sample(self, size: int) -> Region:
        if size not in self._samples:
            count = min(max(_SAMPLE_POINTS // size**self._dim, _LEAST_CELLS), self._basis.nelems)
            chosen = np.sort(np.random.default_rng(0).choice(self._basis.nelems, count, replace=False))
            self._samples[size] = Region(self._with_rule(size, chosen))
        return self._samples[size]

    def _with_rule(self, size: int, cells: Array | None) -> skfem.CellBasis:
        basis, rule = self._basis, _gauss_rule(self._basis.mesh.refdom, size)
        element = skfem_internals.unbound_copy(basis.elem)
        return self._cells.geometry.on_cells(basis, element, elements=cells, quadrature=rule, dofs=basis.dofs)
