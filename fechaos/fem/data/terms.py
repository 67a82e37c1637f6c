"""The noise terms of an equation, and data that depend on the noise."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from itertools import chain
from typing import Any

import skfem

from fechaos.fem.data.types import Covariance, FieldLike, FormLike, OperatorLike
from fechaos.noise.processes import Noise, forcing_time
from fechaos.support.checks import characteristic_set, is_pair, one_of
from fechaos.support.errors import InputError
from fechaos.support.limits import require_few
from fechaos.support.types import Index

PRODUCTS = ("wick", "ordinary")


@dataclass(frozen=True, eq=False)
class Term:
    """One term (multiplier u + transport·∇u + operator u + additive) ⋄ dX of the equation.

    ⋄ is the Wick product, which for white noise is Itô's. With `product="ordinary"` it is that of a coefficient
    that really fluctuates, which for white noise is Stratonovich's.

    `dirichlet`, `neumann` and `ambient` (Robin's) map boundary names to fields, and that datum of the problem gains
    field × dX/dt. Every term has its own independent X, even where two share one noise object.

    With `space`, X is a random field: `"white"` in space, or with the covariance of a `Matern` or a function
    `c(x, y)`. The covariance of X is that times the noise's. In a system, all components share the one field,
    and so do the parts on cells and on boundaries. "white" in `neumann` and `ambient` is white along the boundary, and
    independent of that on the cells.

    Args:
        noise: the process X in time, such as `Fluctuation(std, correlation_time)`.
        multiplier: a scalar field.
        transport: a vector field, with its dim components first.
        operator: a `skfem.BilinearForm` or a sparse matrix.
        additive: a field or a `skfem.LinearForm`.
        product: "wick" or "ordinary". The ordinary product costs several times as much where it multiplies u.

    Examples:
        >>> import fechaos as fc
        >>> rate = fc.Term(fc.Fluctuation(0.1, 60.0), multiplier=1.0, product="ordinary")
        >>> rate.product
        'ordinary'
    """

    noise: Noise
    _: KW_ONLY
    multiplier: FieldLike | None = None
    transport: FieldLike | None = None
    operator: OperatorLike | None = None
    additive: FieldLike | FormLike | Expansion | None = None
    dirichlet: FieldLike | None = None
    neumann: FieldLike | None = None
    ambient: FieldLike | None = None
    product: str = "wick"
    space: str | Covariance | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.noise, Noise):
            raise InputError(
                f"A term's noise must be one such as fechaos.White() or fechaos.Fractional(0.75); got {self.noise!r}."
            )
        one_of("product", self.product, PRODUCTS)
        on_boundary = [part for part in (self.dirichlet, self.neumann, self.ambient) if not _is_absent(part)]
        inside = (self.multiplier, self.transport, self.operator, self.additive)
        if not on_boundary and all(part is None for part in inside):
            raise InputError(
                "This term does nothing. Give it a multiplier, transport, operator or additive, or on a boundary "
                "dirichlet, neumann or ambient. With space, too, one of these says how the noise acts: additive=1.0."
            )
        if self.space is not None:
            self._check_space()
        if self.dirichlet is not None and forcing_time(self.noise) is None:
            raise InputError(
                f"A Dirichlet value gains field × dX/dt, and dX/dt of {self.noise!r} has no variance, or none that is "
                "known. Use fechaos.Fluctuation(std, correlation_time), Exponential or Frozen, or put this noise into "
                "neumann or ambient."
            )

    def _check_space(self) -> None:
        is_white = isinstance(self.space, str) and self.space == "white"
        if not is_white and (not callable(self.space) or isinstance(self.space, type)):
            raise InputError(
                "space must be 'white', a fechaos.Matern(length, smoothness, std) or a function c(x, y); "
                f"got {self.space!r:.60}."
            )
        if self.operator is not None or _is_no_field(self.additive):
            raise InputError(
                "A term with space acts through fields, on the cells or on boundaries. "
                "Operators, forms and Expansions go into a term without space."
            )
        if is_white and self.dirichlet is not None:
            raise InputError(
                "A Dirichlet value that is white in space has no limit as the mesh is refined. Give the noise a "
                "correlation length, space=fechaos.Matern(length, smoothness, std), or in 1D leave space out."
            )
        if is_white and self.transport is not None:
            raise InputError(
                "A transport that is white in space has no limit as the mesh is refined. Give the noise a correlation "
                "length: space=fechaos.Matern(length, smoothness, std)."
            )
        if is_white and self.multiplier is not None and self.product == "ordinary":
            raise InputError(
                "The ordinary product with noise that is white in space has no limit as the mesh is refined. "
                "Use the Wick product, which is Itô's, or space=fechaos.Matern(length, smoothness, std)."
            )


def _is_no_field(data: Any) -> bool:
    parts = data.values() if isinstance(data, Mapping) else data if isinstance(data, tuple) else [data]
    return any(isinstance(part, Expansion | skfem.assembly.Form) for part in parts)


def _is_absent(data: Any) -> bool:
    return data is None or (isinstance(data, Mapping) and not data)


@dataclass(frozen=True, eq=False)
class Series:
    """Infinitely many terms: `term(l)` gives term l = 0, 1, …, strongest first.

    `tail(r)` is ε(r), the sum of ‖K_l‖² ‖B_l‖² over all but the first r terms.

    `term` returns a `Term`. Only `error_bounds` needs `tail`. `solve` assembles at least 64 terms to choose among.

    Examples:
        >>> import skfem, fechaos as fc
        >>> halving = fc.Series(lambda number: fc.Term(fc.White(), additive=0.5**number))
        >>> solution = fc.solve(fc.Problem(skfem.MeshLine().refined(2), terms=halving), t_end=3.0)
        >>> print(f"{solution.total_variance():.1f}")
        4.0
    """

    term: Callable[[int], Term]
    tail: Callable[[int], float] | None = None

    def __post_init__(self) -> None:
        if not callable(self.term) or not (self.tail is None or callable(self.tail)):
            raise InputError("Series takes functions: term(l) gives a Term, and tail(r), if given, a number.")


class Expansion:
    """Data that depend on the noise: Σ field_α ξ_α, given as `{index: field}`.

    An index is a tuple of (term, mode) pairs, counted from 0; `()` is the mean.

    Examples:
        >>> import skfem, fechaos as fc
        >>> rod = skfem.MeshLine().refined(2)
        >>> start = fc.Expansion({(): 1.0, ((0, 0),): 0.5})
        >>> problem = fc.Problem(rod, initial=start, terms=fc.Term(fc.White(), additive=1.0))
        >>> print(f"{fc.solve(problem, t_end=1.0).at(0.5).std():.1f}")
        1.5
    """

    def __init__(self, fields: Mapping[Any, FieldLike | FormLike]) -> None:
        if not isinstance(fields, Mapping):
            raise InputError("Expansion takes a dict from index to field, such as {(): 1.0, ((0, 0),): 0.1}.")
        self._fields = {characteristic_set(_as_pairs(index)): field for index, field in fields.items()}
        if len(self._fields) < len(fields):
            raise InputError("Expansion lists one index twice, in two orders. Add the two fields up.")
        for term, mode in chain.from_iterable(self._fields):
            require_few("noises", term + 1, "The term of an Expansion's index")
            require_few("modes", mode + 1, "The mode of an Expansion's index")

    @property
    def fields(self) -> dict[Index, FieldLike | FormLike]:
        """The field of each index."""
        return dict(self._fields)

    def __repr__(self) -> str:
        return f"Expansion({self._fields!r})"


def _as_pairs(index: Any) -> Any:
    """A key may be one bare pair."""
    return (index,) if isinstance(index, tuple) and is_pair(index) else index


def by_index(data: Any) -> dict[Index, Any]:
    """The chaos coefficients of data that may or may not depend on the noise."""
    return data.fields if isinstance(data, Expansion) else {(): data}
