"""The arguments of a `Problem` apart from its domain, and copies of them for another one."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
import skfem

from fechaos.fem.data.random_field import RandomField
from fechaos.fem.data.terms import Expansion, Series, Term
from fechaos.fem.data.types import FieldLike, FormLike, OperatorLike, RobinLike
from fechaos.mesh.groups import CellValues
from fechaos.support.errors import InputError

#: From the name of a datum and its array, matrix or basis, to that on another mesh or element.
Transfer: TypeAlias = Callable[[str, Any], Any]


@dataclass(frozen=True, eq=False)
class Statement:
    capacity: FieldLike
    diffusion: FieldLike
    velocity: FieldLike | None
    reaction: FieldLike | None
    operator: OperatorLike | None
    source: FieldLike | FormLike | Expansion | None
    initial: FieldLike | Expansion | RandomField
    dirichlet: FieldLike | None
    neumann: FieldLike | None
    robin: RobinLike | None
    terms: tuple[Term, ...] | Series
    stabilise: bool

    def snapshot(self) -> Statement:
        """With copies of the arrays and containers, which the caller may go on to change. Functions are shared."""
        return _mapped(_copied, "", self)

    def transferred(self, transfer: Transfer | None, dim: int, components: int) -> Statement:
        """With what is tied to the mesh put through `transfer`, or else refused. For a `Series`, term by term."""
        at_a_point = {(), (1,), (dim,), (dim, dim), (components,)}
        return _mapped(partial(_transferred, transfer, at_a_point), "", self)


def _mapped(change: Transfer, name: str, value: Any) -> Any:
    """`value` with `change` applied to all that its containers hold. A list of numbers is one array."""
    if isinstance(value, Mapping):
        return {key: _mapped(change, f"{name}[{key!r}]", part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        is_robin_pair = name.startswith("robin") and len(value) == 2
        if value and all(map(np.isscalar, value)) and not is_robin_pair:
            return change(name, np.array(value))
        return tuple(_mapped(change, f"{name}[{number}]", part) for number, part in enumerate(value))
    if isinstance(value, Statement | Term | Expansion | RandomField):
        value = copy.copy(value)
        for key, part in vars(value).items():
            vars(value)[key] = _mapped(change, f"{name}.{key.lstrip('_')}".lstrip("."), part)
        return value
    return change(name, value)


def _copied(_name: str, value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) or sp.issparse(value) else value


def _transferred(transfer: Transfer | None, at_a_point: set[tuple[int, ...]], name: str, value: Any) -> Any:
    if isinstance(value, Series):
        return Series(partial(_term, partial(_transferred, transfer, at_a_point), value), value.tail)
    is_field = isinstance(value, np.ndarray) and value.shape not in at_a_point
    if not (is_field or sp.issparse(value) or isinstance(value, CellValues | skfem.AbstractBasis)):
        return value
    if transfer is None:
        raise InputError(
            f"{name} is an array, a matrix or a basis that belongs to the problem's mesh and element, so it cannot "
            "be stated on others. Give it as a function of x, a dict by name, or a form without a basis."
        )
    return transfer(name, value)


def _term(change: Transfer, series: Series, number: int) -> Term:
    return _mapped(change, f"terms[{number}]", series.term(number))
