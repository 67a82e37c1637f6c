"""Turns points and forms into views of a field."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem

from fechaos.fem.integration.geometry import geometry_of
from fechaos.mesh.evaluation import evaluation_matrix
from fechaos.mesh.locator import Locator
from fechaos.results.frames.arguments import finite_array
from fechaos.results.frames.view import View
from fechaos.support.errors import InputError
from fechaos.support.types import Array

_LARGE_MULTIPLE = 2.0**30  # of a basis function: it keeps a large constant from rounding the weights away
_NONLINEARITY = 1e-9  # relative: far above the rounding of a sum over the mesh


def point_view(locator: Locator, points: Any, single: bool = False) -> View:
    """The values at `points`, of shape (dim, count), or at a lone point, which `single` insists on."""
    dim = geometry_of(locator.basis).dim(locator.basis.mesh)
    array = finite_array("point" if single else "points", points)
    if single and (array.size != dim or array.ndim > 2):
        raise InputError(f"point must be one point with {dim} coordinates; got shape {array.shape}.")
    if dim == 1 and array.ndim < 2:
        array = array[None]
    if not single and (array.shape[:1] != (dim,) or not array.size):
        raise InputError(
            f"points must have shape (dim, count) = ({dim}, count), with a point in each column; got {array.shape}."
        )
    matrix, components = evaluation_matrix(locator.basis, *locator.locate(array.reshape(dim, -1)))
    shape = () if single else array.shape[1:]
    return View(matrix, shape if components == 1 else (components, *shape))


def functional_view(basis: skfem.CellBasis, form: Any, boundary: str | None) -> View:
    """The one number that `form` makes of a field."""
    offset = 0.0
    if isinstance(form, skfem.Functional):
        weights, offset = _linearised(form, _region(basis, boundary))
    elif isinstance(form, skfem.LinearForm):
        weights = form.assemble(_region(basis, boundary))
    elif callable(form):
        raise InputError("form must be a skfem.LinearForm, a skfem.Functional or a vector; wrap a function in one.")
    elif boundary is not None:
        raise InputError("`boundary` says where to integrate a form, so it cannot be used with a vector.")
    else:
        weights = form
    weights = finite_array("The functional", weights)
    if weights.shape != (basis.N,):
        raise InputError(f"A functional needs a weight for each of the {basis.N} dofs; got shape {weights.shape}.")
    return View(sp.csr_array(weights[None]), (), offset)


def _region(basis: skfem.CellBasis, boundary: str | None) -> skfem.AbstractBasis:
    if boundary is None:
        return basis
    names = basis.mesh.boundaries or {}
    if not isinstance(boundary, str) or boundary not in names:
        raise InputError(f"The mesh has no boundary {boundary!r}. It has: {', '.join(map(repr, names)) or 'none'}.")
    return geometry_of(basis).on_facets(basis, names[boundary])


class _Parameters(dict[str, Any]):
    """The `w` of a `Functional`, in which the one name that scikit-fem does not supply stands for the solution."""

    def __init__(self, known: dict[str, Any], solution: Any) -> None:
        super().__init__(known)
        self._unnamed = [solution]

    def __missing__(self, name: str) -> Any:
        if name == "n":
            raise InputError("The Functional reads the normal w.n: say where, with `boundary=name`.")
        if not self._unnamed:
            raise InputError(f"The Functional may read one field, the solution w.u, but it also reads {name!r}.")
        self[name] = self._unnamed.pop()
        return self[name]

    def __getattr__(self, name: str) -> Any:
        return self[name]


def _linearised(functional: skfem.Functional, region: skfem.AbstractBasis) -> tuple[Array, float]:
    """The weights and the constant of a functional, which is checked to be nothing more than those."""
    known = region.default_parameters()

    def density(solution: Any) -> Array:
        values = np.asarray(functional.form(_Parameters(known, solution)))
        if values.ndim > 2:
            raise InputError("The Functional must give one number, not a vector: take one component at a time.")
        return values * region.dx

    constant = finite_array("The Functional at u = 0", density(region.interpolate(region.zeros())))
    weights = np.zeros(region.N)
    for dofs, parts in zip(region.element_dofs, region.basis, strict=True):
        scaled = tuple(
            skfem.DiscreteField(*(x if x is None else _LARGE_MULTIPLE * x for x in part.astuple)) for part in parts
        )
        change = density(scaled if len(scaled) > 1 else scaled[0]) - constant
        by_cell = finite_array("The Functional", change).sum(axis=1) / _LARGE_MULTIPLE
        weights += np.bincount(dofs, by_cell, minlength=region.N)
    for size in (1.0, _LARGE_MULTIPLE):
        trial = size * np.random.default_rng(0).standard_normal(region.N)
        values = density(region.interpolate(trial))
        mismatch = abs((values - constant).sum() - weights @ trial)
        if not mismatch <= _NONLINEARITY * (np.abs(values) + np.abs(constant)).sum():
            raise InputError("The Functional is not linear in u. Evaluate it on the rows of `solution.sample` instead.")
    return weights, float(constant.sum())
