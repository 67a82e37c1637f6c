"""Where a mesh of lower dimension stood among its file's three coordinates."""

from dataclasses import dataclass, field, make_dataclass
from functools import cache
from typing import Any

import numpy as np
from skfem import Mesh

from fechaos.mesh import skfem_internals
from fechaos.support.types import Array


@dataclass(frozen=True, eq=False)
class Placement:
    """The rigid map from mesh coordinates to the file's: `origin` is (3,), and `axes` is (3, dim) and orthonormal."""

    origin: Array
    axes: Array

    def to_world(self, x: Array) -> Array:
        """Mesh coordinates of shape (dim, n) as the file's, of shape (n, 3)."""
        return self.origin + np.asarray(x).T @ self.axes.T


def placement_of(mesh: Mesh) -> Placement:
    """The placement of `mesh`. That of a plain scikit-fem mesh pads its coordinates with zeros."""
    return getattr(mesh, "placement", None) or Placement(np.zeros(3), np.eye(3, mesh.doflocs.shape[0]))


def placed(mesh: Mesh, placement: Placement) -> Mesh:
    """A shallow copy of `mesh` that stands at `placement`, as do the meshes refined or copied from it."""
    plain: Any = getattr(mesh, "plain_class", type(mesh))
    if placement.origin.any() or not np.array_equal(placement.axes, np.eye(*placement.axes.shape)):
        result = skfem_internals.copy_as(mesh, _placed_class(plain))
        result.placement = placement
    else:
        result = skfem_internals.copy_as(mesh, plain)
        vars(result).pop("placement", None)
    return result


class _Placed:
    """What a scikit-fem mesh class needs, beside a dataclass field, to keep a placement."""

    plain_class: Any
    placement: Placement

    def refined(self, times_or_ix: int | Array = 1) -> Mesh:
        return placed(self._plain().refined(times_or_ix), placement_of(self))

    def save(self, *args: Any, **kwargs: Any) -> None:
        self._plain().save(*args, **kwargs)  # scikit-fem's writer accepts its own classes only

    def _plain(self) -> Mesh:
        return placed(self, Placement(np.zeros(3), np.eye(3)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, (self.plain_class,), vars(self)


@cache
def _placed_class(plain: type) -> type:
    fields = [("placement", Any, field(default=None))]
    return make_dataclass(plain.__name__, fields, bases=(_Placed, plain), namespace={"plain_class": plain}, repr=False)


def _blank(plain: type) -> Any:
    return object.__new__(_placed_class(plain))
