"""A matrix or a vector that may vary in time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

from fechaos.fem.histories.history import History, LatestRun
from fechaos.fem.histories.placed_field import PlacedField
from fechaos.support.types import Array


@dataclass(frozen=True)
class Assembled:
    """A matrix or a vector as a function of time: `at(t)` is `constant`, if there is one, plus the histories."""

    at: Callable[[float], Any]
    constant: Any
    sources: tuple[LatestRun, ...] = ()  # of the histories

    @property
    def varying(self) -> bool:
        return bool(self.sources)

    def histories(self, saved_times: Array, t_end: float) -> list[History]:
        """What varies in a run from 0 to `t_end`: one for each function, `TimeSeries` and form, and each product."""
        return [history for source in self.sources for history in source(saved_times, t_end)]

    @staticmethod
    def fixed(value: Any) -> "Assembled":
        return Assembled(lambda t: value, value)

    @staticmethod
    def linear_in(field: "PlacedField | Assembled", linear: Callable[[Any], Any]) -> "Assembled":
        """A linear function of a field's values, or of another matrix or vector."""
        constant = None if field.constant is None else linear(field.constant)
        if not field.varying:
            return Assembled.fixed(constant)

        def histories(saved_times: Array, t_end: float) -> list[History]:
            return [history.mapped(linear) for history in field.histories(saved_times, t_end)]

        return Assembled(lambda t: linear(field.at(t)), constant, (LatestRun(histories),))

    @staticmethod
    def bilinear_in(
        first: "PlacedField | Assembled",
        second: "PlacedField | Assembled",
        product: Callable[[Any, Any], Any],
        paired: Callable[[History, History, Array], History],
    ) -> "Assembled":
        """A bilinear function of two data. `paired` gives its history from one of each, and the saved times."""
        has_constant = first.constant is not None and second.constant is not None
        constant = product(first.constant, second.constant) if has_constant else None
        if not (first.varying or second.varying):
            return Assembled.fixed(constant)

        def histories(saved_times: Array, t_end: float) -> list[History]:
            lefts = [history for history in first.histories(saved_times, t_end) if history.values]
            rights = [history for history in second.histories(saved_times, t_end) if history.values]
            found = [paired(left, right, saved_times) for left in lefts for right in rights]
            if second.constant is not None:
                found += [left.mapped(lambda value: product(value, second.constant)) for left in lefts]
            if first.constant is not None:
                found += [right.mapped(lambda value: product(first.constant, value)) for right in rights]
            return found

        return Assembled(lambda t: product(first.at(t), second.at(t)), constant, (LatestRun(histories),))


def total(parts: Iterable[Assembled | None]) -> Assembled | None:
    """The sum of the parts that are there."""
    present = sorted((part for part in parts if part is not None), key=lambda part: part.varying)
    return reduce(_sum, present) if present else None


def _sum(first: Assembled, second: Assembled) -> Assembled:
    constants = [part.constant for part in (first, second) if part.constant is not None]
    constant = sum(constants[1:], constants[0]) if constants else None
    if not (first.varying or second.varying):
        return Assembled.fixed(constant)
    return Assembled(lambda t: first.at(t) + second.at(t), constant, first.sources + second.sources)
