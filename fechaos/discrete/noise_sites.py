"""A term as the sites where its noise acts. `stepping/fields/sites.py` has the notation.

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
_MANY_POINTS = 200  # of a white field. Drawing normal values for more would take most of the time of a path.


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
    weights = cells.basis.dx
    tests = _by_site(field, np.array(cells.tests) * (np.sqrt(weights) if field.is_white else weights))
    interpolation = None if field.is_white else field.interpolation
    takes_signs = field.is_white and weights.size > _MANY_POINTS
    sites = Sites(sp.csr_matrix(to_loads @ tests.T), weights.size, field.root, interpolation, takes_signs)
    functions = np.array(cells.values)
    multiplied = _linear(field.multiplier, lambda size: _by_site(field, size * functions))
    carried = _linear(field.transport, lambda flow: _by_site(field, np.sum(flow * np.array(cells.gradients), axis=2)))
    offsets = _linear(field.additive, lambda size: np.broadcast_to(size, functions.shape[1:]).flatten())
    found = [_completed(sites, dofs, total([multiplied, carried]), offsets)]
    if field.is_white and multiplied is not None and len(functions) == _LINEAR_FUNCTIONS and cells.components == 1:
        roughness = _linear(field.multiplier, partial(_roughness, field, functions))
        found.append(_completed(sites, dofs, roughness, None, of_mean=False))
    return found


def _completed(
    sites: Sites, dofs: int, values: Assembled | None, offsets: Assembled | None, of_mean: bool = True
) -> SiteData:
    values = values or Assembled.fixed(sp.csr_matrix((sites.count, dofs)))
    return SiteData(sites, values, offsets or Assembled.fixed(np.zeros(sites.count)), of_mean)


def _linear(placed: PlacedField | None, linear: Callable[[Array], object]) -> Assembled | None:
    return None if placed is None else Assembled.linear_in(placed, lambda own: linear(placed.field.kind.widen(own)))


def _roughness(field: NoiseField, functions: Array, multiplier: Array) -> sp.csr_matrix:
    size = multiplier * np.sqrt(np.abs(functions[0] * functions[1]))
    return _by_site(field, np.array([size, -size]))


def _by_site(field: NoiseField, local: Array) -> sp.csr_matrix:
    """Values (local functions, components, cells, points) as a matrix from the degrees of freedom to the sites."""
    matrix = sp.vstack([field.by_point(own).T for own in local.swapaxes(0, 1)], format="csr")
    matrix.eliminate_zeros()
    return matrix
