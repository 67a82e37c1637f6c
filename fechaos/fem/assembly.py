"""A problem as matrices over all degrees of freedom: M du = (A u + F) dt + Σ (B_l u + G_l) ⋄ dX_l."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import skfem

from fechaos.fem.assembled import Assembled, total
from fechaos.fem.boundary import dirichlet_data, neumann_load, robin_data
from fechaos.fem.fields import Field, Kind
from fechaos.fem.forms import Builder, integral
from fechaos.fem.histories.placed_field import WATCHED_POINTS
from fechaos.fem.histories.scan import FEW_POINTS
from fechaos.fem.region import Region
from fechaos.fem.terms import Series, Term, by_index
from fechaos.noise.processes import Noise
from fechaos.support.errors import InputError
from fechaos.support.types import Array, Index

_ROUNDING = 1e-14  # of an eigenvalue that is zero, relative to the tensor's entries
_LEADING_TERMS = 8  # of a Series. Later ones are weaker and many, so their scans watch few points.


@dataclass(frozen=True)
class AssembledTerm:
    """B_l, or None, and the chaos coefficients of G_l."""

    term: Term
    operator: Assembled | None
    additive: dict[Index, Assembled]
    transport: Field | None

    @property
    def noise(self) -> Noise:
        return self.term.noise


def least_eigenvalue(tensor: Array) -> Array:
    """Of the symmetric part of a scalar or tensor field, at each point."""
    if tensor.ndim == 2:
        return tensor
    pointwise = np.moveaxis(tensor, (0, 1), (-2, -1))
    return np.linalg.eigvalsh(pointwise + pointwise.swapaxes(-1, -2))[..., 0] / 2


def _scalar(name: str, value: Any) -> Field | None:
    return None if value is None else Field(name, value, Kind.scalar())


class Assembly:
    """`mass` is M and `drift` is A. `initial` and `source` map chaos indices to vectors and to loads.

    The rows of the `fixed` degrees of freedom are to be dropped; `lift` holds their values.
    """

    def __init__(self, cells: Region, terms: tuple[Term, ...] | Series, **given: Any) -> None:
        self.builder = builder = Builder(cells)
        self.terms = terms
        self.term_count = None if isinstance(terms, Series) else len(terms)
        self.has_own_operator = given["operator"] is not None
        self.mass = cells.mass()
        if not np.all(self.mass.diagonal() > 0):
            raise InputError("The mesh has nodes that no cell uses. Drop them with mesh.remove_unused_nodes().")
        self.fixed, self.lift = dirichlet_data(builder, given["dirichlet"])
        self.free = np.delete(np.arange(cells.basis.N), self.fixed)
        if len(self.free) == 0:
            raise InputError("dirichlet fixes every degree of freedom, which leaves nothing to solve. Refine the mesh.")

        self.diffusion = Field("diffusion", given["diffusion"], Kind.tensor(builder.dim))
        self.velocity = self._vector("velocity", given["velocity"])
        self.reaction = _scalar("reaction", given["reaction"])
        robin_matrix, robin_load = robin_data(builder, given["robin"])
        parts = [
            self._diffusion_matrix(),
            builder.advection(self.velocity, -1.0),
            builder.weighted_mass(self.reaction),
            builder.operator("operator", given["operator"]),
            robin_matrix,
        ]
        self.drift = total(parts) or Assembled.fixed(0.0 * self.mass)

        self.source = self._loads("source", given["source"])
        mean_load = total([self.source.get(()), neumann_load(builder, given["neumann"]), robin_load])
        if mean_load is not None:
            self.source[()] = mean_load
        everywhere = np.arange(cells.basis.N)
        self.initial: dict[Index, Array] = {
            index: builder.nodal_values("initial", field, everywhere, lambda: cells).at(0.0)
            for index, field in self._expanded("initial", given["initial"]).items()
        }
        self._assembled: list[AssembledTerm] = []
        self.first_terms(1 if self.term_count is None else self.term_count)

    def first_terms(self, count: int) -> list[AssembledTerm]:
        """The first `count` terms; those of a series are assembled as they are needed."""
        for number in range(len(self._assembled), count):
            term = self.terms.term(number) if isinstance(self.terms, Series) else self.terms[number]
            if not isinstance(term, Term):
                raise InputError(f"Term {number} must be a fechaos.Term(noise, ...); got {term!r:.60}.")
            is_late = isinstance(self.terms, Series) and number >= _LEADING_TERMS
            self._assembled.append(self._assemble(term, f"of term {number}", FEW_POINTS if is_late else WATCHED_POINTS))
        return self._assembled[:count]

    @property
    def data_indices(self) -> set[Index]:
        """Every index but the mean that an `Expansion` has data for, among the terms assembled so far."""
        return {*self.initial, *self.source, *(index for term in self._assembled for index in term.additive)} - {()}

    def _assemble(self, term: Term, suffix: str, watched: int) -> AssembledTerm:
        transport = self._vector(f"transport {suffix}", term.transport)
        parts = [
            self.builder.weighted_mass(_scalar(f"multiplier {suffix}", term.multiplier), watched),
            self.builder.advection(transport, 1.0, watched),
            self.builder.operator(f"operator {suffix}", term.operator),
        ]
        return AssembledTerm(term, total(parts), self._loads(f"additive {suffix}", term.additive, watched), transport)

    def _vector(self, name: str, value: Any) -> Field | None:
        if value is None or (np.isscalar(value) and value == 0):
            return None
        field = Field(name, value, Kind.vector(self.builder.dim))
        return None if field.is_zero else field

    def _expanded(self, name: str, data: Any) -> dict[Index, Any]:
        fields = by_index(data)
        last = max((term for index in fields for term, _ in index), default=-1)
        if self.term_count is not None and last >= self.term_count:
            raise InputError(
                f"{name} depends on the noise of term {last}, but the problem has {self.term_count} terms, "
                "counted from 0."
            )
        return fields

    def _loads(self, name: str, data: Any, watched: int = WATCHED_POINTS) -> dict[Index, Assembled]:
        loads = {index: self.builder.load(name, field, watched) for index, field in self._expanded(name, data).items()}
        return {index: load for index, load in loads.items() if load is not None}

    def _diffusion_matrix(self) -> Assembled | None:
        cells = self.builder.cells
        if self.diffusion.is_zero:
            self._check_diffusion(np.zeros((1, 1)))
        basis = cells.basis
        broken = isinstance(basis.elem, skfem.ElementTriMorley) or not (basis.nodal_dofs.size or basis.facet_dofs.size)
        if broken and not self.has_own_operator:
            raise InputError(
                f"{type(basis.elem).__name__} is discontinuous, so diffusion would not pass rightly between cells. "
                "Use a continuous element, or give the coupling as your own operator."
            )
        return integral(cells, self.diffusion, lambda values: cells.stiffness(-values), self._check_diffusion)

    def _check_diffusion(self, values: Array) -> None:
        least = float(least_eigenvalue(values).min())
        if least > 0 or (self.has_own_operator and least >= -_ROUNDING * np.abs(values).max()):
            return
        raise InputError(
            f"diffusion must be positive everywhere (a tensor, positive definite), but falls to {least:g}. "
            "A dict must cover every cell. Zero is allowed only beside your own operator."
        )
