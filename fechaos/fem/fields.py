"""Fields as users give them: numbers, functions, arrays, lists of those, and dicts by subdomain."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
import skfem

from fechaos.fem.terms import Expansion
from fechaos.mesh.groups import CellValues
from fechaos.support.errors import InputError
from fechaos.support.types import Array

USERS_MISTAKES = (TypeError, ValueError, LookupError, AttributeError, ArithmeticError)


class Sites(Protocol):
    """Points at which a field is wanted, with shape (dim, rows, columns)."""

    @property
    def basis(self) -> skfem.AbstractBasis: ...

    @property
    def x(self) -> Array: ...

    def call(self, function: Callable[[Array], Any]) -> tuple[Any, tuple[int, ...]]:
        """A user's function of the points, and the shape of the points that it was given."""

    def from_dofs(self, values: Array) -> Array: ...

    def from_nodes(self, values: Array) -> Array: ...

    def from_cells(self, values: Array) -> Array: ...

    def within(self, cells: Array) -> tuple["Sites", Array, Array]:
        """The sites in the masked cells, their rows, and the share that those cells have in each."""


@dataclass(frozen=True)
class Kind:
    """The shapes that a field may have at one point, the widest last."""

    description: str
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def scalar() -> "Kind":
        return Kind("one number", ((),))

    @staticmethod
    def vector(dim: int) -> "Kind":
        return Kind(f"a vector of {dim} components", ((), (1,)) if dim == 1 else ((dim,),))

    @staticmethod
    def tensor(dim: int) -> "Kind":
        return Kind(f"one number or a {dim} x {dim} tensor", ((), (dim, dim)))

    @staticmethod
    def data(components: int) -> "Kind":
        return Kind("one number" if components == 1 else f"one number or {components}", ((), (components,)))

    def widen(self, values: Array) -> Array:
        """`values` in the widest shape."""
        widest = self.shapes[-1]
        if values.shape[:-2] == widest:
            return values
        return np.multiply.outer(np.eye(widest[0]) if len(widest) == 2 else np.ones(widest), values)


def group(mesh: skfem.Mesh, kind: str, name: Any, owner: str) -> Array:
    """The cells of a named "subdomain" or the facets of a named "boundary"."""
    groups = (mesh.subdomains if kind == "subdomain" else mesh.boundaries) or {}
    for key in (name, str(name)):
        if key in groups:
            if len(groups[key]) == 0:
                raise InputError(f"{owner} names the {kind} {name!r}, which is empty. Check how it was defined.")
            return groups[key]
    method = "with_subdomains" if kind == "subdomain" else "with_boundaries"
    known = (
        f"The mesh has: {', '.join(map(repr, groups))}."
        if groups
        else f"The mesh has none: name them in the mesh file, or with mesh.{method}(...)."
    )
    raise InputError(f"{owner} names the unknown {kind} {name!r}. {known}")


def _required_arguments(name: str, function: Callable[..., Any]) -> int:
    if isinstance(function, np.ufunc):
        return function.nin
    if isinstance(function, np.vectorize):
        function = function.pyfunc
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    required = [p for p in parameters if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if len(required) > 2 or not parameters or any(p.kind is p.KEYWORD_ONLY for p in required):
        wanted = ", ".join(f"{p.name}=" if p.kind is p.KEYWORD_ONLY else p.name for p in required)
        raise InputError(f"{name} must be a function f(x) or f(x, t) of positional arguments; this one is f({wanted}).")
    return max(len(required), 1)


class Field:
    """A checked field. `name` is how errors refer to it."""

    def __init__(self, name: str, value: Any, kind: Kind) -> None:
        self.name = name
        self.kind = kind
        self.varying = False
        self._value = self._adopt(value)

    def _adopt(self, value: Any) -> Any:
        """A private copy, with numbers as float arrays and functions as f(x, t)."""
        if isinstance(value, Expansion):
            raise InputError(f"{self.name} cannot be an Expansion: only a whole initial, source or additive can.")
        if isinstance(value, skfem.assembly.Form) or sp.issparse(value):
            raise InputError(
                f"{self.name} must be a field, not a form or a matrix. Give a BilinearForm or a matrix as operator, "
                "and a LinearForm as source or additive."
            )
        if isinstance(value, Mapping):
            return {key: self._adopt(part) for key, part in value.items()}
        if callable(value):
            if _required_arguments(self.name, value) == 1:
                return lambda x, t: value(x)
            self.varying = True
            return value
        if isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
            return [self._adopt(part) for part in value]
        if isinstance(value, CellValues):
            return self._numbers(value).view(CellValues)
        return self._numbers(value)

    def _numbers(self, value: Any) -> Array:
        array = np.asarray(value)
        if array.dtype.kind not in "biuf" or np.ma.is_masked(value):
            raise InputError(
                f"{self.name} must hold real numbers: a number, f(x), f(x, t), an array, or a dict by subdomain. "
                f"Got {value!r:.60}."
            )
        return array.astype(float)

    @property
    def is_zero(self) -> bool:
        return isinstance(self._value, np.ndarray) and self._value.shape in self.kind.shapes and not self._value.any()

    def at(self, sites: Sites, t: float) -> Array:
        """The values at `sites`: one of the kind's shapes, then two axes that broadcast to the points."""
        values = self._checked(self._value, sites, t)
        if not np.isfinite(values).all():
            finite = np.isfinite(values).reshape(-1, *values.shape[-2:]).all(axis=0)
            point = sites.x[(slice(None), *np.argwhere(~finite)[0])]
            where = f"x = ({', '.join(f'{c:.6g}' for c in point)})" + (f", t = {t:g}" if self.varying else "")
            raise InputError(f"{self.name} is NaN or infinite at {where}. It must be finite everywhere.")
        return values

    def _checked(self, value: Any, sites: Sites, t: float) -> Array:
        values = self._evaluate(value, sites, t)
        if values.shape[:-2] == (1,) and (1,) not in self.kind.shapes:
            values = values[0]  # f(x) = sin(x) on a line
        if values.shape[:-2] not in self.kind.shapes:
            raise InputError(
                f"{self.name} must be {self.kind.description} at each point, but has shape {values.shape[:-2]} there."
            )
        return values

    def _evaluate(self, value: Any, sites: Sites, t: float) -> Array:
        if isinstance(value, dict):
            return self._by_subdomain(value, sites, t)
        if isinstance(value, list):
            return self._stack([self._evaluate(part, sites, t) for part in value])
        if callable(value):
            try:
                with np.errstate(all="ignore"):
                    result, points = sites.call(lambda x: value(x, t))
            except USERS_MISTAKES as error:
                raise InputError(
                    f"{self.name} failed with {error!r}. It is called with arrays x[0], x[1], … of "
                    f"{len(sites.x)} coordinates and many points: use NumPy's functions, and np.where for a choice."
                ) from error
            return self._result(result, points, sites.x.shape[1:])
        return self._from_array(value, sites)

    def _stack(self, parts: list[Array]) -> Array:
        if len({part.shape[:-2] for part in parts}) != 1:
            raise InputError(f"{self.name} must be {self.kind.description}, but its entries differ in shape.")
        return np.stack(np.broadcast_arrays(*parts))

    def _result(self, result: Any, points: tuple[int, ...], wanted: tuple[int, ...]) -> Array:
        if isinstance(result, list | tuple):
            return self._stack([self._result(part, points, wanted) for part in result])
        array = self._numbers(result)
        leading, trailing = array.shape[: -len(points)], array.shape[-len(points) :]
        if trailing == points:
            return array.reshape(leading + wanted)
        if array.ndim == 0 or array.shape in self.kind.shapes:
            return array[..., None, None]
        if trailing == (1,) * len(points):
            return array.reshape(*leading, 1, 1)
        raise InputError(
            f"{self.name} returned shape {array.shape} for points of shape {points}. "
            f"It must give {self.kind.description} for each point, with the points last."
        )

    def _from_array(self, value: Any, sites: Sites) -> Array:
        mesh = sites.basis.mesh
        if isinstance(value, CellValues):
            value = np.asarray(value)
            readers = {mesh.nelements: sites.from_cells}
        elif value.ndim == 0 or any(value.shape == shape[start:] for shape in self.kind.shapes for start in (0, 1)):
            return value[..., None, None]
        else:
            readers = {mesh.nelements: sites.from_cells, mesh.doflocs.shape[1]: sites.from_nodes}
            readers[sites.basis.N] = sites.from_dofs
        if value.shape[-1] not in readers:
            raise InputError(
                f"{self.name} has shape {value.shape}. It must be {self.kind.description}, or an array whose last axis "
                f"has a value for each of the {sites.basis.N} degrees of freedom or {mesh.nelements} cells."
            )
        rows = np.array([readers[value.shape[-1]](row) for row in value.reshape(-1, value.shape[-1])])
        return rows.reshape(value.shape[:-1] + rows.shape[1:])

    def _by_subdomain(self, parts: dict[Any, Any], sites: Sites, t: float) -> Array:
        """Cells in no listed subdomain get zero; where two overlap, the later one counts."""
        owner = np.full(sites.basis.mesh.nelements, -1)
        for number, name in enumerate(parts):
            owner[group(sites.basis.mesh, "subdomain", name, self.name)] = number
        pieces = []
        for number, part in enumerate(parts.values()):
            inside, rows, share = sites.within(owner == number)
            if len(rows):
                pieces.append((rows, share[:, None] * self._checked(part, inside, t)))
        shapes = {piece.shape[:-2] for _, piece in pieces}
        total = np.zeros((min(shapes) if len(shapes) == 1 else self.kind.shapes[-1]) + sites.x.shape[1:])
        for rows, piece in pieces:
            total[..., rows, :] += piece if len(shapes) == 1 else self.kind.widen(piece)
        return total
