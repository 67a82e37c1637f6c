"""A noise that is correlated in space, as a list of terms: the Karhunen–Loève expansion.

A field with covariance c is Σ √λ_l φ_l ξ_l, where ∫ c(x, y) φ_l(y) dy = λ_l φ_l(x). On a mesh that is C M φ = λ φ,
for the covariance matrix C of the nodes and the mass matrix M. With C ≈ F Fᵀ, the λ are the eigenvalues of Fᵀ M F,
and F times its unit eigenvectors are the √λ φ.
"""

from itertools import combinations

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.linalg import eigh

from fechaos.fem.random_fields.vecchia import (
    EXACT_POINTS,
    Covariance,
    CovarianceFactor,
    coarse_to_fine,
    covariance_block,
    pairwise,
)
from fechaos.fem.random_fields.wrapping import covariance_on
from fechaos.fem.region import Region
from fechaos.fem.sites import lagrange_components
from fechaos.fem.terms import Term
from fechaos.fem.triple import as_basis
from fechaos.linalg.lu.block import sparse_solver
from fechaos.noise.processes import Noise
from fechaos.support.checks import whole_number
from fechaos.support.chunks import chunks
from fechaos.support.errors import InputError, MemoryLimitError, warn_accuracy
from fechaos.support.types import Array

_MOST_VALUES = 250_000_000  # Points times trial modes. The iteration holds four such arrays.
_MOST_ITERATIONS = 60  # Only a flat spectrum needs more, and there any modes serve equally well.
_NEGLIGIBLE = 1e-14  # Of the first eigenvalue: its rounding.
_SPARE_MODES = 40  # Iterated beside a quarter more than are wanted: the gap to the first one left out sets the rate.
_CONVERGED = 3e-4  # The change of an eigenvalue in one iteration, well below the error of the factor.
_LARGE_VALUE = 0.618  # Of a mode's largest. No simple fraction, which a node of a regular mesh might hit exactly.
_TEST_VALUES = 2e7  # Covariances evaluated to test the modes: about a second.
_TEST_POINTS = (512, 2048)  # The least and the most, for a sampling error of a few per cent of the residual.
_TEST_POINTS_AT_ONCE = 64  # Each takes a row of the covariance matrix.
_CERTAIN = 0.01  # A correction of an eigenvalue with a smaller standard error is always made,
_SIGNIFICANT = 3  # and so is one of this many standard errors.
_WEAK_MODE = 30  # The error of a mode that is this many times weaker than the first is discounted.
_WARNING_ERROR = 0.07  # In a mode: its square, the misplaced variance, is then half a per cent.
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
    return projected @ _strongest(projected.T @ loads, count)[1]


def most_modes(points: int) -> int:
    """How many modes fit in memory on so many points."""
    return 4 * (_MOST_VALUES // points - _SPARE_MODES) // 5


def modes_at_points(points: Array, mass: sp.csr_matrix, covariance: Covariance, count: int) -> Array:
    """The columns √λ φ, where C mass φ = λ φ for the covariance matrix C of the points."""
    trial = count + count // 4 + _SPARE_MODES
    if trial * points.shape[1] > _MOST_VALUES:
        raise MemoryLimitError(
            f"{count} modes on {points.shape[1]} points need about {32e-9 * trial * points.shape[1]:.0f} GB, "
            f"and the limit is {32e-9 * _MOST_VALUES:.0f} GB. Lower count, or use a coarser mesh."
        )
    order = coarse_to_fine(points)
    points, mass = points[:, order], mass[order][:, order]
    factor = CovarianceFactor(covariance, points)
    if factor.is_exact:
        modes = factor.head @ _strongest(factor.head.T @ (mass @ factor.head), count)[1]
    else:
        values, modes = _iterate(factor, mass, count, min(trial, factor.width))
        modes = _corrected(covariance, points, mass, values, modes) if len(values) else modes
    return modes[np.argsort(order)]


def _strongest(gram: Array, count: int, metric: Array | None = None) -> tuple[Array, Array]:
    """Up to `count` eigenvalues that are not negligible, falling, and their vectors."""
    size = len(gram)
    if size == 0:
        return np.zeros(0), gram
    values, vectors = eigh(gram, metric, subset_by_index=(size - count, size - 1) if 4 * count < size else None)
    kept = min(count, np.count_nonzero(values > _NEGLIGIBLE * values[-1]))
    return values[::-1][:kept], np.ascontiguousarray(vectors[:, ::-1][:, :kept])


def _iterate(factor: CovarianceFactor, mass: sp.csr_matrix, count: int, trial: int) -> tuple[Array, Array]:
    """Subspace iteration on Fᵀ mass F. A block finds repeated eigenvalues, which symmetric domains have."""
    vectors = np.random.default_rng(0).standard_normal((factor.width, trial))
    previous = np.zeros(trial)
    for iteration in range(_MOST_ITERATIONS + 1):
        fields = factor.apply(vectors)
        images = mass @ fields
        values, rotation = _strongest(fields.T @ images, trial, vectors.T @ vectors)
        change = np.abs(values - previous[: len(values)])[:count]
        if iteration == _MOST_ITERATIONS or np.all(change <= _CONVERGED * values[:count] + _NEGLIGIBLE * values[:1]):
            break
        # The shift centres the unwanted eigenvalues on zero, which nearly halves the number of iterations.
        images = factor.apply_transposed(images)
        vectors *= values[-1] / 2
        images -= vectors
        vectors, previous = images @ (rotation / values), values
    return values[:count], fields @ rotation[:, :count]


def _corrected(covariance: Covariance, points: Array, mass: sp.csr_matrix, values: Array, modes: Array) -> Array:
    """Test the eigenvalue equation with the true covariance at some points, and mend the eigenvalues by it."""
    density = np.einsum("ij,ij,j->i", modes, modes, 1 / values)
    chances = np.abs(mass.diagonal()) * density
    # Evenly spaced in chance rather than independent, and more of them where that is cheap.
    tests = int(np.clip(_TEST_VALUES / len(modes), *_TEST_POINTS))
    chosen = np.searchsorted(np.cumsum(chances), chances.sum() * (np.arange(tests) + 0.5) / tests)
    weighted = mass @ modes
    parts = [chosen[part] for part in chunks(tests, 1, _TEST_POINTS_AT_ONCE)]
    images = np.vstack([covariance_block(covariance, points[:, part], points) @ weighted for part in parts])
    scale = density[chosen, None] ** -0.5
    found, residuals = scale * modes[chosen], scale * (images / values - modes[chosen])

    sizes = np.sum(found**2, axis=0) + np.finfo(float).tiny
    change = np.sum(found * residuals, axis=0) / sizes
    residuals -= change * found
    uncertainty = np.linalg.norm(found * residuals, axis=0) / sizes
    trusted = (uncertainty < _CERTAIN) | (np.abs(change) > _SIGNIFICANT * uncertainty)
    growth = np.maximum(1 + np.where(trusted, change, 0.0), 0.0)
    # The test magnifies a weak mode's error by the ratio of the eigenvalues, so such modes are discounted.
    error = np.max(
        np.linalg.norm(residuals, axis=0) / np.sqrt(sizes) * np.minimum(1.0, _WEAK_MODE * values / values[0])
    )
    if error > _WARNING_ERROR:
        warn_accuracy(
            f"Some modes of this covariance are off by about {error:.0%}: on a large mesh each node is predicted from "
            f"its neighbours, which suits it badly. Compute the terms on a mesh of at most {EXACT_POINTS} nodes."
        )
    order = np.argsort(-values * growth, kind="stable")
    return modes[:, order] * np.sqrt(growth[order])


def warn_if_coarse(basis: skfem.CellBasis, covariance: Covariance) -> None:
    """Warn if, over the domain, the correlation of neighbouring nodes is below 1/e."""
    mesh = basis.mesh
    cells = np.arange(0, mesh.nelements, 1 + mesh.nelements // _SAMPLED_CELLS)
    corners = basis.mapping.F(mesh.refdom.p, tind=cells)
    refinement = max(1.0, basis.Nbfun / corners.shape[2]) ** (1 / len(corners))
    volumes = np.abs(basis.dx[cells]).sum(axis=1)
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
