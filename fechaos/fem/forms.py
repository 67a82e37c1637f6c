"""Matrices and vectors that may depend on time, built from fields and from users' own forms."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem

from fechaos.fem.fields import USERS_MISTAKES, Field, Kind, group
from fechaos.fem.region import Region
from fechaos.fem.sites import NodeSites, QuadratureSites, lagrange_components
from fechaos.linalg.lu.block import sparse_solver
from fechaos.mesh import skfem_internals
from fechaos.support.errors import InputError
from fechaos.support.types import Array


@dataclass(frozen=True)
class Assembled:
    """A matrix or a vector as a function of time."""

    at: Callable[[float], Any]
    varying: bool

    @staticmethod
    def of(function: Callable[[float], Any], varying: bool) -> "Assembled":
        """A constant one is evaluated now, once."""
        if varying:
            return Assembled(function, True)
        value = function(0.0)
        return Assembled(lambda t: value, False)


def total(pieces: Iterable[Assembled | None]) -> Assembled | None:
    """The sum of the pieces that are there."""

    def add(first: Assembled, second: Assembled) -> Assembled:
        return Assembled.of(lambda t: first.at(t) + second.at(t), first.varying or second.varying)

    present = sorted((piece for piece in pieces if piece is not None), key=lambda piece: piece.varying)
    return reduce(add, present) if present else None


def integral(region: Region, field: Field, assemble: Callable[[Array], Any]) -> Assembled | None:
    """`assemble` applied to the field's values at the quadrature points."""
    if field.is_zero:
        return None
    return Assembled.of(lambda t: assemble(field.at(QuadratureSites(region), t)), field.varying)


def field_load(region: Region, name: str, value: Any) -> Assembled | None:
    """∫ f v"""
    field = Field(name, value, Kind.data(region.components))
    return integral(region, field, lambda values: region.load(field.kind.widen(values)))


class Builder:
    """Turns each argument of a `Problem` or a `Term` into an `Assembled` on one basis."""

    def __init__(self, cells: Region) -> None:
        self.cells, self.basis = cells, cells.basis
        self.dim = int(self.basis.mesh.dim())
        self._boundaries: dict[Any, Region] = {}

    def boundary(self, name: Any, owner: str) -> Region:
        """A named boundary, or the whole one for None."""
        if name not in self._boundaries:
            mesh = self.basis.mesh
            facets = mesh.boundary_facets() if name is None else group(mesh, "boundary", name, owner)
            self._boundaries[name] = self.cells.on_facets(facets)
        return self._boundaries[name]

    def weighted_mass(self, field: Field | None) -> Assembled | None:
        """∫ c u v"""
        return None if field is None else integral(self.cells, field, self.cells.mass)

    def advection(self, field: Field | None, sign: float) -> Assembled | None:
        """± ∫ (b · ∇u) v"""
        if field is None:
            return None
        return integral(self.cells, field, lambda values: self.cells.advection(sign * field.kind.widen(values)))

    def operator(self, name: str, value: Any) -> Assembled | None:
        """A user's bilinear form or matrix."""
        if value is None:
            return None
        if self._is_form(value):
            return self._forms(name, value, skfem.BilinearForm)
        if not sp.issparse(value) and not (isinstance(value, np.ndarray) and value.ndim == 2):
            raise InputError(
                f"{name} must be a skfem.BilinearForm or a sparse matrix; got {type(value).__name__}. "
                "A field that multiplies u is given as reaction or multiplier."
            )
        return Assembled.of(lambda t: self._checked(name, sp.csr_matrix(value, copy=True)), False)

    def load(self, name: str, value: Any) -> Assembled | None:
        """A field or a user's linear form."""
        if value is None:
            return None
        if self._is_form(value):
            return self._forms(name, value, skfem.LinearForm)
        return field_load(self.cells, name, value)

    @staticmethod
    def _is_form(value: Any) -> bool:
        if isinstance(value, Mapping):
            return bool(value) and all(isinstance(part, skfem.assembly.Form) for part in value.values())
        return isinstance(value[0] if isinstance(value, tuple) and value else value, skfem.assembly.Form)

    def _forms(self, name: str, value: Any, expected: type) -> Assembled | None:
        """A form on the cells, a (form, basis) pair, or a dict from boundary name to form."""
        if isinstance(value, Mapping):
            pairs = [(form, self.boundary(key, name).basis) for key, form in value.items()]
        else:
            pairs = [value if isinstance(value, tuple) else (value, self.basis)]
        for pair in pairs:
            if len(pair) != 2 or not isinstance(pair[0], expected) or not isinstance(pair[1], skfem.AbstractBasis):
                raise InputError(f"{name} takes a skfem.{expected.__name__}, alone or as a (form, basis) pair.")
        return total(self._form(name, form, basis) for form, basis in pairs)

    def _form(self, name: str, form: skfem.assembly.Form, basis: skfem.AbstractBasis) -> Assembled:
        def assemble(form: skfem.assembly.Form, t: float) -> Any:
            try:
                return self._checked(name, form.assemble(basis, t=t))
            except InputError:
                raise
            except USERS_MISTAKES as error:
                raise InputError(
                    f"{name} failed with {error!r}. A form gives one real number at each point, "
                    "and can use w.x, w.h, w.n and w.t."
                ) from error

        read: set[str] = set()
        try:
            with np.errstate(all="ignore"):
                first = assemble(skfem_internals.watching(form, read.add), 0.0)
        except InputError:
            if "t" not in read:  # One that depends on time is judged at the times of a run.
                raise
        if "t" in read:
            return Assembled(partial(assemble, form), True)
        return Assembled.of(lambda t: first, False)

    def _checked(self, name: str, value: Any) -> Any:
        size = int(self.basis.N)
        if value.shape != (size,) * value.ndim:
            raise InputError(f"{name} has shape {value.shape}, but the basis has {size} degrees of freedom.")
        entries = value.data if sp.issparse(value) else value
        if np.iscomplexobj(entries) or not np.isfinite(entries).all():
            raise InputError(f"{name} has NaN, infinite or complex entries. It must be real and finite.")
        return value.astype(float)

    @cached_property
    def components(self) -> Array | None:
        """The component of each degree of freedom, for Lagrange elements only."""
        return lagrange_components(self.basis)

    def nodal_values(self, name: str, value: Any, dofs: Array, region: Callable[[], Region]) -> Assembled:
        """A field's coefficients at `dofs`: interpolated for Lagrange elements, else projected over `region()`."""
        field = Field(name, value, Kind.data(self.cells.components))
        if field.is_zero:
            return Assembled.of(lambda t: np.zeros(len(dofs)), False)
        components = self.components
        if components is None:
            where = region()
            solve = sparse_solver(where.mass()[dofs][:, dofs])

            def project(t: float) -> Array:
                return solve(where.load(field.kind.widen(field.at(QuadratureSites(where), t)))[dofs])

            return Assembled.of(project, field.varying)
        sites = NodeSites(self.basis, dofs)

        def interpolate(t: float) -> Array:
            values = np.broadcast_to(field.at(sites, t), (self.cells.components, len(dofs), 1))
            return values[components[dofs], np.arange(len(dofs)), 0]

        return Assembled.of(interpolate, field.varying)
