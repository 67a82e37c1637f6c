"""A term as the sites where its noise acts. `stepping/noise_fields/sites.py` has the notation.

A linear element has the variance of u right at its nodes, but lacks the roughness between them. Under a multiplier that
is white in space, that would cost the first order in h. Between two nodes,

    φ₀ Var u₀ + φ₁ Var u₁ = Var (φ₀ u₀ + φ₁ u₁) + φ₀ φ₁ Var (u₀ − u₁).

So the variance is interpolated by a second, independent noise that multiplies √(φ₀ φ₁) times the fluctuation's step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from fechaos.fem.assembly import AssembledTerm
from fechaos.fem.forms.assembled import Assembled, total
from fechaos.fem.histories.placed_field import PlacedField
from fechaos.fem.noise_field import NoiseField
from fechaos.stepping.noise_fields.sites import Sites
from fechaos.support.types import Array

_LINEAR_FUNCTIONS = 2  # in a cell of a scalar linear element
_MANY_POINTS = 200  # in each patch of a white field. Normal values for more would take most of the time of a path.


@dataclass(frozen=True)
class SiteData:
    """Over all degrees of freedom. The size of the noise is `values` u + `offsets`, or without `of_mean` `values` y."""

    sites: Sites
    values: Assembled
    offsets: Assembled
    of_mean: bool = True


def site_data(term: AssembledTerm, to_loads: sp.csr_matrix) -> list[SiteData]:
    """The independent noises of a term. `to_loads` takes a load on all degrees of freedom to one on the unknowns."""
    dofs, field = to_loads.shape[1], term.field
    if field is None:
        return [_completed(Sites(to_loads, 1), dofs, term.operator, term.additive.get(()))]
    cells = field.cells
    sites, functions, by_point = _sites(field, to_loads), np.array(cells.values), partial(field.by_point, cells)
    multiplied = _linear(field.multiplier, lambda size: by_point(size * functions))
    carried = _linear(field.transport, lambda flow: by_point(np.sum(flow * np.array(cells.gradients), axis=2)))
    offsets = None if field.additive is None else Assembled.linear_in(field.additive, np.ravel)
    found = [_completed(sites, dofs, total([multiplied, carried]), offsets)]
    if field.is_white and multiplied is not None and len(functions) == _LINEAR_FUNCTIONS and cells.components == 1:
        roughness = _linear(field.multiplier, partial(_roughness, field, functions))
        found.append(_completed(sites, dofs, roughness, None, of_mean=False))
    return found


def _sites(field: NoiseField, to_loads: sp.csr_matrix) -> Sites:
    tests = sp.csr_matrix(to_loads @ field.tests.T)
    if field.root is None:
        fewest = min(patch.basis.dx.size for patch in field.patches)
        return Sites(tests, field.point_count, takes_signs=fewest > _MANY_POINTS)
    if field.point_count == 1:  # The end of a line. `Sites` takes a lone value to have the variance 1.
        return Sites(tests * np.linalg.norm(field.interpolation @ field.root.head), 1)
    return Sites(tests, field.point_count, field.root, field.interpolation)


def _completed(
    sites: Sites, dofs: int, values: Assembled | None, offsets: Assembled | None, of_mean: bool = True
) -> SiteData:
    values = values or Assembled.fixed(sp.csr_matrix((sites.count, dofs)))
    return SiteData(sites, values, offsets or Assembled.fixed(np.zeros(sites.count)), of_mean)


def _linear(placed: PlacedField | None, linear: Callable[[Array], object]) -> Assembled | None:
    return None if placed is None else Assembled.linear_in(placed, lambda size: linear(placed.field.kind.widen(size)))


def _roughness(field: NoiseField, functions: Array, multiplier: Array) -> sp.csr_matrix:
    size = multiplier * np.sqrt(np.abs(functions[0] * functions[1]))
    return field.by_point(field.cells, np.array([size, -size]))
