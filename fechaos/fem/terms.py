"""The noise terms of an equation, and data that depend on the noise."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from fechaos.fem.types import FieldLike, FormLike, OperatorLike
from fechaos.noise.processes import Noise
from fechaos.support.checks import characteristic_set
from fechaos.support.errors import InputError
from fechaos.support.types import Index


@dataclass(frozen=True, eq=False)
class Term:
    """One term (multiplier u + transport·∇u + operator u + additive) ⋄ dX of the equation.

    ⋄ is the Wick product, which for white noise is Itô's. Every term has its own independent X,
    even where two share one noise object.
    """

    noise: Noise
    _: KW_ONLY
    multiplier: FieldLike | None = None
    transport: FieldLike | None = None
    operator: OperatorLike | None = None
    additive: FieldLike | FormLike | Expansion | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.noise, Noise):
            raise InputError(
                f"A term's noise must be one such as fechaos.White() or fechaos.Fractional(0.75); got {self.noise!r}."
            )
        if all(part is None for part in (self.multiplier, self.transport, self.operator, self.additive)):
            raise InputError("This term does nothing. Give it a multiplier, transport, operator or additive.")


@dataclass(frozen=True, eq=False)
class Series:
    """Infinitely many terms: `term(l)` gives term l = 0, 1, …, strongest first.

    `tail(r)` is ε(r), the sum of ‖K_l‖² ‖B_l‖² over all but the first r terms.
    """

    term: Callable[[int], Term]
    tail: Callable[[int], float] | None = None

    def __post_init__(self) -> None:
        if not callable(self.term) or not (self.tail is None or callable(self.tail)):
            raise InputError("Series takes functions: term(l) gives a Term, and tail(r), if given, a number.")


class Expansion:
    """Data that depend on the noise: Σ field_α ξ_α, given as `{index: field}`.

    An index is a tuple of (term, mode) pairs, counted from 0; `()` is the mean.
    """

    def __init__(self, fields: Mapping[Any, FieldLike | FormLike]) -> None:
        if not isinstance(fields, Mapping):
            raise InputError("Expansion takes a dict from index to field, such as {(): 1.0, ((0, 0),): 0.1}.")
        self._fields = {characteristic_set(index): field for index, field in fields.items()}
        if len(self._fields) < len(fields):
            raise InputError("Expansion lists one index twice, in two orders. Add the two fields up.")

    @property
    def fields(self) -> dict[Index, FieldLike | FormLike]:
        """The field of each index."""
        return dict(self._fields)

    def __repr__(self) -> str:
        return f"Expansion({self._fields!r})"


def by_index(data: Any) -> dict[Index, Any]:
    """The chaos coefficients of data that may or may not depend on the noise."""
    return data.fields if isinstance(data, Expansion) else {(): data}
