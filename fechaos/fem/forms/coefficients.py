"""The coefficients of the equation as fields, with the checks of their values."""

from typing import Any

import numpy as np

from fechaos.fem.data.fields import Field, Kind
from fechaos.fem.forms.assembled import Assembled
from fechaos.fem.forms.builder import Builder
from fechaos.fem.histories.placed_field import PlacedField
from fechaos.fem.integration.places import QuadraturePoints
from fechaos.fem.integration.region import Region
from fechaos.support.errors import InputError
from fechaos.support.types import Array

EIGENVALUE_ROUNDING = 1e-14  # over the size of the matrix: some tens of machine epsilons


def least_eigenvalue(tensor: Array) -> Array:
    """Of the symmetric part of a scalar or tensor field, at each point."""
    if tensor.ndim == 2:
        return tensor
    pointwise = np.moveaxis(tensor, (0, 1), (-2, -1))
    return np.linalg.eigvalsh(pointwise + pointwise.swapaxes(-1, -2))[..., 0] / 2


def scalar_field(name: str, value: Any) -> Field | None:
    return None if value is None else Field(name, value, Kind.scalar())


def vector_field(name: str, value: Any, dim: int) -> Field | None:
    """None stands for zero."""
    if value is None or (np.isscalar(value) and value == 0):
        return None
    field = Field(name, value, Kind.vector(dim))
    return None if field.is_zero else field


def capacity_values(cells: Region, value: Any) -> Array:
    """The checked capacity at the quadrature points."""
    field = Field("capacity", value, Kind.scalar())
    if field.varying:
        raise InputError(
            "capacity must be constant in time. If it is c(x) s(t), divide all other coefficients and fluxes by s(t)."
        )
    values = PlacedField(field, QuadraturePoints(cells)).at(0.0)
    if not values.min() > 0:
        raise InputError(
            f"capacity must be positive everywhere, but falls to {values.min():g}. A dict must cover every cell."
        )
    return values


def diffusion_matrix(builder: Builder, diffusion: Field, may_vanish: bool) -> Assembled | None:
    """−∫ (c ∇u) · ∇v, for a diffusion c that is checked at every time."""

    def check(values: Array) -> None:
        least = float(least_eigenvalue(values).min())
        if least > 0 or (may_vanish and least >= -EIGENVALUE_ROUNDING * np.abs(values).max()):
            return
        raise InputError(
            f"diffusion must be positive everywhere (a tensor, positive definite), but falls to {least:g}. "
            "A dict must cover every cell. Zero is allowed only with stabilise=True, or beside your own operator."
        )

    if diffusion.is_zero:
        check(np.zeros((1, 1)))
        return None
    placed = PlacedField(diffusion, QuadraturePoints(builder.cells), check)
    return Assembled.linear_in(placed, lambda values: builder.tested.stiffness(-values))
