"""A term with a covariance in space as many terms without: X = Σ v_k(x) X_k(t), for copies X_k of its noise.

The first v_k are the strongest Karhunen–Loève modes. If they leave out variance, a few random draws of what they leave
out follow. The covariance is then right on average, so a solver that measures the terms it cuts measures all of X.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fechaos.fem.assembly import AssembledTerm, Assembly
from fechaos.fem.data.fields import Field
from fechaos.fem.forms.assembled import Assembled, total
from fechaos.fem.histories.placed_field import PlacedField
from fechaos.fem.integration.places import Places
from fechaos.fem.noise_field import NoiseField
from fechaos.fem.random_fields.karhunen_loeve import signed
from fechaos.fem.random_fields.modes import enough_modes
from fechaos.fem.random_fields.vecchia import pairwise
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_DRAWS = 16  # of the remainder. They miss the variance that it causes at a point by about √(2 / 16) of itself.
_WITNESS_DRAWS = 4  # of a remainder that is slight, in case the equation makes it grow
_BEYOND_FIRST = 0.1  # of the variance. With less beyond the first mode, differences need more modes than values do.
_NOTHING_LEFT = 1e-12  # of the variance: what rounding leaves when all the modes are kept
_FAINT_NOISE = 1e-3  # of the largest variance: a node with less is measured against this


@dataclass(frozen=True)
class ExpandedField:
    """`terms` are `modes` modes and then the draws. The modes leave out the fraction `left_out` of the variance."""

    terms: list[AssembledTerm]
    modes: int
    left_out: float


def expanded(assembly: Assembly, term: AssembledTerm, aim: float, most: int, witnessed: bool) -> ExpandedField:
    """With the modes that leave out `aim` of the variance at every node, if `most` of them do.

    A `witnessed` one has draws even then, for a solver that measures which terms matter.
    """
    field = term.field
    assert field is not None and field.covariance is not None
    points, mass = field.points, field.mass()
    modes, is_enough = enough_modes(points, mass, field.covariance, most, partial(_allowed, aim))
    count, vectors = modes.shape[1], [signed(mode) for mode in modes.T]
    variance, volumes = pairwise(field.covariance, points, points), mass.diagonal()
    left_out = max(volumes @ (variance - np.sum(modes**2, axis=1)) / (volumes @ variance), 0.0) if count else 0.0
    if count and (not is_enough or (witnessed and left_out > _NOTHING_LEFT)):
        assert field.root is not None
        shape = field.root.width, _WITNESS_DRAWS if is_enough else _DRAWS
        draws = field.root.apply(np.random.default_rng(Stream.FIELD_REMAINDER).standard_normal(shape))
        weighted = mass @ modes
        draws -= modes @ np.linalg.solve(weighted.T @ modes, weighted.T @ draws)
        vectors += list(draws.T / np.sqrt(draws.shape[1]))
    return ExpandedField([_modulated(assembly, term, field, vector) for vector in vectors], count, float(left_out))


def _allowed(aim: float, variance: Array, modes: Array) -> Array:
    """The variance that may be left out at each node."""
    beyond_first = 1 - np.sum(modes[:, :1] ** 2) / (variance.sum() or 1.0)
    share = max(aim * min(beyond_first / _BEYOND_FIRST, 1.0), _NOTHING_LEFT)
    return share * np.maximum(variance, _FAINT_NOISE * variance.max())


class _Modulated(Field):
    """A field at the quadrature points of all cells, times other values there."""

    def __init__(self, field: Field, modulation: Callable[[], Array]) -> None:
        vars(self).update(vars(field))
        self._modulation = modulation

    def at(self, places: Places, t: float) -> Array:
        return super().at(places, t) * self._modulation()


def _modulated(assembly: Assembly, term: AssembledTerm, field: NoiseField, vector: Array) -> AssembledTerm:
    cells = field.cells
    modulation = partial(field.on_cells, vector)

    def assembled(placed: PlacedField | None, integral: Callable[[Array], object]) -> Assembled | None:
        if placed is None:
            return None
        linear = Assembled.linear_in(placed, lambda values: integral(placed.field.kind.widen(values) * modulation()))
        return assembly.noisy.cleared(linear)

    def pushed(sizes: Array) -> Array:
        return field.tests.T @ (sizes * (field.interpolation @ vector)).ravel()

    loads = []
    if field.additive is not None:
        loads.append(assembly.noisy.cleared(Assembled.linear_in(field.additive, pushed)))
    if field.dirichlet is not None:
        loads.append(Assembled.linear_in(field.dirichlet, partial(np.multiply, field.at_dofs(vector))))
    load = total(loads)
    return AssembledTerm(
        term=replace(term.term, space=None),
        operator=total([assembled(field.multiplier, cells.mass), assembled(field.transport, cells.advection)]),
        additive={} if load is None else {(): load},
        transport=None if field.transport is None else _Modulated(field.transport.field, modulation),
    )
