"""A noise that is correlated in space, as a list of terms: the Karhunen–Loève expansion.

A field with covariance c is Σ √λ_l φ_l ξ_l, where ∫ c(x, y) φ_l(y) dy = λ_l φ_l(x) and the ξ_l are independent.
"""

from itertools import combinations

import numpy as np
import scipy.sparse as sp
import skfem

from fechaos.fem.data.terms import Term
from fechaos.fem.data.types import Covariance
from fechaos.fem.integration.places import lagrange_components
from fechaos.fem.integration.region import Region
from fechaos.fem.integration.triple import as_basis
from fechaos.fem.random_fields.modes import modes_at_points, strongest
from fechaos.fem.random_fields.vecchia import pairwise
from fechaos.fem.random_fields.wrapping import covariance_on
from fechaos.linalg.lu.block import sparse_solver
from fechaos.noise.processes import Noise
from fechaos.support.checks import whole_number
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.types import Array

_LARGE_VALUE = 0.618  # Of a mode's largest. No simple fraction, which a node of a regular mesh might hit exactly.
_MUCH_LEFT_OUT = 0.1  # Of the variance, and so 5 % of the standard deviation.
_SAMPLED_CELLS = 10_000  # Plenty for an average over the domain.


def karhunen_loeve(
    domain: skfem.Mesh | skfem.CellBasis,
    covariance: Covariance,
    noise: Noise,
    *,
    count: int,
    additive: bool = False,
    product: str = "wick",
) -> list[Term]:
    """The `count` strongest terms of a noise that is `noise` in time and has `covariance` in space.

    `covariance` is a `Matern`, or `c(x, y)` on arrays of coordinates x[0], x[1], …. Term l has the field √λ_l φ_l,
    an array over the degrees of freedom, as its multiplier, or as its additive part if `additive` is set.
    The λ_l and φ_l are the eigenvalues and the L2-orthonormal eigenfunctions of the covariance. Terms beyond
    its rank are zero. All have the given `product`.
    On a periodic mesh the covariance is summed over the images, and keeps its variance.

    Raises `AccuracyWarning` if the terms leave out more than a tenth of the variance.

    Up to 2,500 nodes it solves a dense eigenproblem. On larger meshes no covariance matrix is formed.

    Examples:
        >>> import skfem, fechaos as fc
        >>> terms = fc.karhunen_loeve(skfem.MeshLine().refined(4), fc.Matern(1.0, 2.5, 0.1), fc.White(), count=3)
        >>> len(terms), terms[0].multiplier.shape
        (3, (17,))
    """
    count = whole_number("count", count, 1)
    Term(noise, multiplier=1.0, product=product)  # Refuses a bad noise or product before the long work.
    if not isinstance(additive, bool | np.bool_):
        raise InputError(f"additive must be True or False; got {additive!r:.60}.")
    if not callable(covariance):
        raise InputError(f"covariance must be a fechaos.Matern or a function c(x, y); got {covariance!r:.60}.")
    cells = Region(as_basis(domain))
    if cells.components != 1:
        raise InputError("karhunen_loeve needs a scalar basis. For a system, pass the mesh itself.")
    if count > cells.basis.N:
        raise InputError(f"count is {count}, but the basis has only {cells.basis.N} degrees of freedom. Lower it.")
    covariance = covariance_on(cells.basis, covariance)
    found = _modes_on_basis(cells, covariance, count)
    warn_if_coarse(cells.basis, covariance)
    if found.shape[1] == count < cells.basis.N:
        _warn_if_too_few(cells, covariance, found)
    modes = [signed(mode) for mode in found.T] + [np.zeros(len(found)) for _ in range(count - found.shape[1])]
    return [Term(noise, additive=mode) if additive else Term(noise, multiplier=mode, product=product) for mode in modes]


def _warn_if_too_few(cells: Region, covariance: Covariance, modes: Array) -> None:
    """Compare Σ λ φ² with c(x, x) where the covariance was sampled, so that the mesh's own error has no part."""
    if lagrange_components(cells.basis) is not None:
        points, weights = cells.basis.doflocs, cells.mass().diagonal()
        kept = np.einsum("ij,ij,i->", modes, modes, weights)
    else:
        points, weights = cells.x.reshape(len(cells.x), -1), cells.basis.dx.ravel()
        kept = np.sum(modes * (cells.mass() @ modes))
    left_out = 1 - kept / (weights @ pairwise(covariance, points, points))
    if left_out > _MUCH_LEFT_OUT:
        warn_accuracy(
            f"count={modes.shape[1]} leaves out {left_out:.0%} of the variance of this field, and the error that a "
            "solution reports does not include that. Raise count, or write the one term "
            "fechaos.Term(noise, space=covariance, ...), which chooses its own expansion."
        )


def signed(mode: Array) -> Array:
    """The mode with its first large value positive. Symmetry makes the very largest a matter of rounding."""
    return mode * np.sign(mode[np.argmax(np.abs(mode) >= _LARGE_VALUE * np.abs(mode).max())])


def _modes_on_basis(cells: Region, covariance: Covariance, count: int) -> Array:
    """Interpolated at the nodes of Lagrange elements, and projected from the quadrature points for others."""
    basis, mass = cells.basis, cells.mass()
    if lagrange_components(basis) is not None:
        return modes_at_points(basis.doflocs, mass, covariance, count)
    weights = sp.diags(basis.dx.ravel(), format="csr")
    values = modes_at_points(cells.x.reshape(len(cells.x), -1), weights, covariance, count)
    if values.size == 0:
        return np.zeros((basis.N, 0))
    loads = np.column_stack([cells.load(mode.reshape(1, *basis.dx.shape)) for mode in values.T])
    projected = sparse_solver(mass)(loads)
    return projected @ strongest(projected.T @ loads, count)[1]


def warn_if_coarse(basis: skfem.CellBasis, covariance: Covariance, facets: Region | None = None) -> None:
    """Warn if, over the domain or else some `facets`, the correlation of neighbouring nodes is below 1/e."""
    mesh = basis.mesh
    where = basis if facets is None else facets.basis
    rows = np.arange(0, where.nelems, 1 + where.nelems // _SAMPLED_CELLS)
    cells = rows if facets is None else facets.cells[rows]
    corners = basis.mapping.F(mesh.refdom.p, tind=cells)
    refinement = max(1.0, basis.Nbfun / corners.shape[2]) ** (1 / mesh.dim())
    if facets is not None:
        sides = np.argmax(mesh.t2f[:, cells] == np.asarray(where.find)[rows], axis=0)
        corners = np.take_along_axis(corners, np.array(mesh.refdom.facets)[None, sides], axis=2)
    volumes = np.abs(where.dx[rows]).sum(axis=1)
    shared = total = 0.0
    for first, second in combinations(np.moveaxis(corners, 2, 0), 2):
        second = first + (second - first) / refinement
        shared += volumes @ pairwise(covariance, first, second)
        total += volumes @ (pairwise(covariance, first, first) + pairwise(covariance, second, second)) / 2
    if shared < total / np.e:
        warn_accuracy(
            f"The mesh is too coarse for this covariance: neighbouring nodes have a correlation of only "
            f"{shared / total:.2f}. Refine it until the cells are well below the correlation length."
        )
