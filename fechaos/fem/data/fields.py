"""Fields as users give them: numbers, functions, records, arrays, lists of those, and dicts by subdomain."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem

from fechaos.fem.data.functions import Function, as_function
from fechaos.fem.data.matern import Matern
from fechaos.fem.data.random_field import RandomField
from fechaos.fem.data.terms import Expansion, Term
from fechaos.fem.data.time_series import TimeSeries
from fechaos.fem.integration.named_groups import group
from fechaos.fem.integration.places import Places
from fechaos.mesh.groups import CellValues
from fechaos.noise.processes import Noise
from fechaos.support.errors import InputError
from fechaos.support.types import Array

USERS_MISTAKES = (TypeError, ValueError, LookupError, AttributeError, ArithmeticError)
NO_COMPLEX = (
    "Complex equations are not supported: state the real and the imaginary part as a system of two components, "
    "coupled by operator."
)
_ON_BOUNDARY = "Noise in boundary data is fechaos.Term(noise, dirichlet={name: field}), or neumann or ambient."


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

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether this is the shape of the field at one point, or of a row of it."""
        return any(shape in (whole, whole[1:]) for whole in self.shapes)

    def widen(self, values: Array) -> Array:
        """`values` in the widest shape."""
        widest = self.shapes[-1]
        if values.shape[:-2] == widest:
            return values
        return np.multiply.outer(np.eye(widest[0]) if len(widest) == 2 else np.ones(widest), values)


# The values of one entry of a field's lists and dicts at some places, or None to leave it out.
Reader = Callable[["Function | Array", Places], Array | None]


class Field:
    """A checked field. `name` is how errors refer to it."""

    def __init__(self, name: str, value: Any, kind: Kind) -> None:
        self.name = name
        self.kind = kind
        self.varying = False
        self.has_functions = False
        self._value = self._adopt(value, name, False)

    def _adopt(self, value: Any, place: str, is_component: bool) -> Any:
        """A private copy, with numbers as float arrays and functions as `Function`s."""
        if isinstance(value, Matern | Noise):
            raise InputError(
                f"{self.name} must be a field of known values, but {value!r:.60} describes a random one. A noise goes "
                "into fechaos.Term(noise, ...), and a covariance in space into its space=..., or for a "
                "random start into initial=fechaos.RandomField(covariance)."
            )
        if isinstance(value, RandomField):
            raise InputError(
                f"{self.name} cannot be a RandomField: only the whole initial can. For a coefficient or a source that "
                "is random in space, use fechaos.Term(fechaos.Frozen(), ..., space=covariance)."
            )
        if isinstance(value, Term):
            raise InputError(f"{self.name} cannot be a Term. Give its mean here, and the Term in terms. {_ON_BOUNDARY}")
        if isinstance(value, Expansion):
            raise InputError(
                f"{self.name} cannot be an Expansion: only a whole initial, source or additive can. {_ON_BOUNDARY}"
            )
        if isinstance(value, skfem.assembly.Form) or sp.issparse(value):
            raise InputError(
                f"{self.name} must be a field, not a form or a matrix. Give a BilinearForm or a matrix as operator, "
                "and a LinearForm as source or additive."
            )
        if isinstance(value, Mapping):
            return {key: self._adopt(part, f"{place}[{key!r}]", is_component) for key, part in value.items()}
        if callable(value):
            function = as_function(place, value, is_component)
            self.has_functions = True
            self.varying = self.varying or function.varying
            return function
        if isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
            return [self._adopt(part, f"{place}[{number}]", True) for number, part in enumerate(value)]
        if isinstance(value, CellValues):
            return self._numbers(value).view(CellValues)
        return self._numbers(value)

    def _numbers(self, value: Any) -> Array:
        array = np.asarray(value)
        if array.dtype.kind == "c":
            raise InputError(f"{self.name} must hold real numbers; got {value!r:.60}. {NO_COMPLEX}")
        if array.dtype.kind not in "biuf" or np.ma.is_masked(value):
            raise InputError(
                f"{self.name} must hold real numbers: a number, f(x), f(x, t), an array, or a dict by subdomain. "
                f"Got {value!r:.60}."
            )
        return array.astype(float)

    @property
    def is_zero(self) -> bool:
        return isinstance(self._value, np.ndarray) and self._value.shape in self.kind.shapes and not self._value.any()

    def at(self, places: Places, t: float) -> Array:
        """The values at `places`: one of the kind's shapes, then two axes that broadcast to the points."""
        values = self._checked(self._value, places, lambda entry, inside: self._read(entry, inside, t))
        return self._finite(self._or_zero(values), places, t)

    def constant_part(self, places: Places) -> Array | None:
        """The field without its entries that vary, or None if it has no others."""

        def read(entry: Function | Array, inside: Places) -> Array | None:
            return None if isinstance(entry, Function) and entry.varying else self._read(entry, inside, 0.0)

        values = self._checked(self._value, places, read)
        return None if values is None else self._finite(values, places, 0.0)

    def part_from(self, places: Places, function: Function, values: Array) -> Array:
        """The field if `function` has these values at its own places, and all other entries are zero."""
        return self._or_zero(self._checked(self._value, places, lambda entry, _: values if entry is function else None))

    def functions_at(self, places: Places) -> list[tuple[Function, Places]]:
        """Each function that is called for these places, with those of them that it is called at."""
        found = []

        def note(entry: Function | Array, inside: Places) -> None:
            if isinstance(entry, Function):
                found.append((entry, inside))

        if self.has_functions:
            self._evaluate(self._value, places, note)
        return found

    def entry_at(self, function: Function, places: Places, t: float) -> Array:
        """The values of one of the field's functions."""
        return self._finite(self._read(function, places, t), places, t)

    def shaped(self, values: Array) -> Array:
        """`values` in one of the kind's shapes."""
        if values.shape[:-2] == (1,) and (1,) not in self.kind.shapes:
            values = values[0]  # f(x) = sin(x) on a line
        if values.shape[:-2] not in self.kind.shapes:
            raise InputError(
                f"{self.name} must be {self.kind.description} at each point, but has shape {values.shape[:-2]} there."
            )
        return values

    def _or_zero(self, values: Array | None) -> Array:
        return np.zeros((*self.kind.shapes[-1], 1, 1)) if values is None else values

    def _finite(self, values: Array, places: Places, t: float) -> Array:
        if not np.isfinite(values).all():
            finite = np.isfinite(values).reshape(-1, *values.shape[-2:]).all(axis=0)
            point = places.x[(slice(None), *np.argwhere(~finite)[0])]
            where = f"x = ({', '.join(f'{c:.6g}' for c in point)})" + (f", t = {t:g}" if self.varying else "")
            raise InputError(f"{self.name} is NaN or infinite at {where}. It must be finite everywhere.")
        return values

    def _checked(self, value: Any, places: Places, read: Reader) -> Array | None:
        values = self._evaluate(value, places, read)
        return None if values is None else self.shaped(values)

    def _component(self, value: Any, places: Places, read: Reader) -> Array | None:
        """An entry of a list. Its shape is judged with the others', as part of the whole."""
        values = self._evaluate(value, places, read, is_component=True)
        return values[0] if values is not None and values.shape[:-2] == (1,) else values  # f(x) = sin(x) on a line

    def _evaluate(self, value: Any, places: Places, read: Reader, is_component: bool = False) -> Array | None:
        if isinstance(value, dict):
            return self._by_subdomain(value, places, read, is_component)
        if not isinstance(value, list):
            return read(value, places)
        parts = [self._component(part, places, read) for part in value]
        present = [part for part in parts if part is not None]
        if not present:
            return None
        return self._stack([np.zeros_like(present[0]) if part is None else part for part in parts])

    def _read(self, entry: Function | Array, places: Places, t: float) -> Array:
        if not isinstance(entry, Function):
            return self._from_array(entry, places)
        if isinstance(entry.given, TimeSeries):
            entry.given.require(entry.name, t, t)
            return np.asarray(entry.given(t))[..., None, None]
        try:
            with np.errstate(all="ignore"):
                result, points = places.call(lambda x: entry.call(x, t))
        except USERS_MISTAKES as error:
            if entry.varying and len(entry.parameters) == 1:
                raise InputError(f"{self.name} failed with {error!r}. It is called with the time t = {t:g}.") from error
            raise InputError(
                f"{self.name} failed with {error!r}. It is called with arrays x[0], x[1], … of "
                f"{len(places.x)} coordinates and many points: use NumPy's functions, and np.where for a choice."
            ) from error
        return self._result(result, points, places.x.shape[1:])

    def _stack(self, parts: list[Array]) -> Array:
        self._require_one_shape({part.shape[:-2] for part in parts})
        return np.stack(np.broadcast_arrays(*parts))

    def _require_one_shape(self, shapes: set[tuple[int, ...]]) -> None:
        if len(shapes) != 1:
            raise InputError(f"{self.name} must be {self.kind.description}, but its entries differ in shape.")

    def _result(self, result: Any, points: tuple[int, ...], wanted: tuple[int, ...]) -> Array:
        if isinstance(result, list | tuple):
            return self._stack([self._result(part, points, wanted) for part in result])
        array = self._numbers(result)
        leading, trailing = array.shape[: -len(points)], array.shape[-len(points) :]
        if trailing == points:
            return array.reshape(leading + wanted)
        if array.ndim == 0 or self.kind.fits(array.shape):
            return array[..., None, None]
        if trailing == (1,) * len(points):
            return array.reshape(*leading, 1, 1)
        raise InputError(
            f"{self.name} returned shape {array.shape} for points of shape {points}. "
            f"It must give {self.kind.description} for each point, with the points last."
        )

    def _from_array(self, value: Any, places: Places) -> Array:
        mesh = places.basis.mesh
        if isinstance(value, CellValues):
            value = np.asarray(value)
            readers = {mesh.nelements: places.from_cells}
        elif value.ndim == 0 or self.kind.fits(value.shape):
            return value[..., None, None]
        else:
            readers = {mesh.nelements: places.from_cells, mesh.doflocs.shape[1]: places.from_nodes}
            readers[places.basis.N] = places.from_dofs
        if value.shape[-1] not in readers:
            raise InputError(
                f"{self.name} has shape {value.shape}. It must be {self.kind.description}, or an array whose last axis "
                f"has a value for each of the {places.basis.N} degrees of freedom or {mesh.nelements} cells."
            )
        rows = np.array([readers[value.shape[-1]](row) for row in value.reshape(-1, value.shape[-1])])
        return rows.reshape(value.shape[:-1] + rows.shape[1:])

    def _by_subdomain(self, parts: dict[Any, Any], places: Places, read: Reader, is_component: bool) -> Array | None:
        """Cells in no listed subdomain get zero; where two overlap, the later one counts."""
        owner = np.full(places.basis.mesh.nelements, -1)
        for number, name in enumerate(parts):
            owner[group(places.basis.mesh, "subdomain", name, self.name)] = number
        evaluate = self._component if is_component else self._checked
        pieces = []
        for number, part in enumerate(parts.values()):
            inside, rows, share = places.within(owner == number)
            values = evaluate(part, inside, read) if len(rows) else None
            if values is not None:
                pieces.append((rows, share[:, None] * values))
        if not pieces:
            return None
        shapes = {piece.shape[:-2] for _, piece in pieces}
        if is_component:
            self._require_one_shape(shapes)
        total = np.zeros((min(shapes) if len(shapes) == 1 else self.kind.shapes[-1]) + places.x.shape[1:])
        for rows, piece in pieces:
            total[..., rows, :] += piece if len(shapes) == 1 else self.kind.widen(piece)
        return total
