"""Matrices and vectors that may depend on time, built from fields and from users' own forms."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.assembly.form.coo_data import COOData

from fechaos.fem.data.fields import NO_COMPLEX, USERS_MISTAKES, Field, Kind
from fechaos.fem.forms.assembled import Assembled, total
from fechaos.fem.histories.form_sampler import form_history
from fechaos.fem.histories.history import History, LatestRun
from fechaos.fem.histories.placed_field import WATCHED_POINTS, PlacedField
from fechaos.fem.histories.scan import ordinary_time
from fechaos.fem.integration.named_groups import group, require_boundary
from fechaos.fem.integration.places import NodePoints, QuadraturePoints, lagrange_components
from fechaos.fem.integration.projection import Projector
from fechaos.fem.integration.region import Region
from fechaos.linalg.lu.block import sparse_solver
from fechaos.mesh import skfem_internals
from fechaos.support.errors import InputError
from fechaos.support.types import Array


@dataclass(frozen=True)
class Care:
    """A scan in time watches a function at `watched` points. A `projected` one gets the quadrature that it needs."""

    watched: int = WATCHED_POINTS
    projected: bool = False


USUAL_CARE = Care()


def _real_only(name: str, form: skfem.assembly.Form) -> skfem.assembly.Form:
    """A copy of `form` that refuses complex values, whose imaginary part scikit-fem would drop."""

    def integrand(*arguments: Any) -> Any:
        values = form.form(*arguments)
        if np.iscomplexobj(values):
            raise InputError(f"{name} has complex values, but must be real. {NO_COMPLEX}")
        return values

    checked = copy.copy(form)
    checked.form = integrand
    return checked


class Builder:
    """Turns each argument of a `Problem` or a `Term` into an `Assembled` on one basis.

    `tested` are the cells with the equation's test functions, which differ from `cells` under upwinding.
    """

    def __init__(self, cells: Region) -> None:
        self.cells, self.basis = cells, cells.basis
        self.tested = cells
        self.dim = cells.geometry.dim(self.basis.mesh)
        self.projector = Projector(cells)
        self._boundaries: dict[Any, Region] = {}

    def boundary(self, name: Any, owner: str) -> Region:
        """A named boundary, or the whole one for None."""
        if name not in self._boundaries:
            mesh = self.basis.mesh
            if name is None:
                require_boundary(mesh, owner)
            facets = mesh.boundary_facets() if name is None else group(mesh, "boundary", name, owner)
            self._boundaries[name] = self.cells.on_facets(facets)
        return self._boundaries[name]

    def weighted_mass(self, field: Field | None, care: Care = USUAL_CARE) -> Assembled | None:
        """∫ c u v"""
        return None if field is None else self._integral(field, Region.mass, care)

    def advection(self, field: Field | None, sign: float, care: Care = USUAL_CARE) -> Assembled | None:
        """± ∫ (b · ∇u) v"""
        if field is None:
            return None
        return self._integral(field, lambda tested, values: tested.advection(sign * field.kind.widen(values)), care)

    def _integral(self, field: Field, assemble: Callable[[Region, Array], Any], care: Care) -> Assembled | None:
        """Over the cells."""
        if field.is_zero:
            return None

        @cache
        def over(region: Region) -> Assembled:
            tested = self.tested if region is self.cells else self.tested.tested_alike(region)
            placed = PlacedField(field, QuadraturePoints(region), None, care.watched)
            return Assembled.linear_in(placed, partial(assemble, tested))

        if not (field.has_functions and care.projected):
            return over(self.cells)
        if not field.varying:
            return over(self.projector.region(field.name, partial(field.at, t=0.0)))
        # What varies can be looked at only when the times of a run are known.
        latest = first = over(self.projector.region(field.name, field.constant_part))

        def histories(saved_times: Array, t_end: float) -> list[History]:
            nonlocal latest
            latest = over(self.projector.region(field.name, partial(field.at, t=ordinary_time(t_end))))
            return latest.histories(saved_times, t_end)

        return Assembled(lambda t: latest.at(t), first.constant, (LatestRun(histories),))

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
        self._require_plain_tests(name)
        matrix = sp.csr_matrix(value, copy=True)
        self._check(name, matrix.shape, matrix.data)
        return Assembled.fixed(matrix.astype(float))

    def load(self, name: str, value: Any, care: Care = USUAL_CARE) -> Assembled | None:
        """A field or a user's linear form."""
        if value is None:
            return None
        if self._is_form(value):
            return self._forms(name, value, skfem.LinearForm)
        field = Field(name, value, Kind.data(self.cells.components))
        return self._integral(field, lambda tested, values: tested.load(field.kind.widen(values)), care)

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
            if isinstance(pair[1], skfem.CellBasis):
                self._require_plain_tests(name)
        weighted = self.cells.geometry.weighted
        return total(self._form(name, _real_only(name, form), weighted(basis)) for form, basis in pairs)

    def _require_plain_tests(self, name: str) -> None:
        if self.tested is not self.cells:
            raise InputError(
                f"stabilise=True must upwind every part of the equation, and cannot do so to {name}, which is your own "
                "form or matrix on the cells. Give it as a field, or leave stabilise out and upwind it yourself."
            )

    def _form(self, name: str, form: skfem.assembly.Form, basis: skfem.AbstractBasis) -> Assembled:
        read: set[str] = set()
        try:
            first = self._entries(name, skfem_internals.watching(form, read.add), basis, 0.0)
        except InputError:
            if "t" not in read:  # One that depends on time is judged at the times of a run.
                raise
        if "t" not in read:
            return Assembled.fixed(first.todefault())
        entries = partial(self._entries, name, form, basis)

        def histories(saved_times: Array, t_end: float) -> list[History]:
            return [form_history(name, entries, basis, saved_times, t_end)]

        return Assembled(lambda t: entries(t).todefault(), None, (LatestRun(histories),))

    def _entries(self, name: str, form: skfem.assembly.Form, basis: skfem.AbstractBasis, t: float) -> COOData:
        """A form's entries cell by cell."""
        try:
            with np.errstate(all="ignore"):
                entries = form.elemental(basis, t=t)
        except InputError:
            raise
        except USERS_MISTAKES as error:
            raise InputError(
                f"{name} failed with {error!r}. A form gives one real number at each point, "
                "and can use w.x, w.h, w.n and w.t."
            ) from error
        self._check(name, tuple(map(int, entries.shape)), entries.data)
        entries.data = entries.data.astype(float, copy=False)
        return entries

    def _check(self, name: str, shape: tuple[int, ...], entries: Array) -> None:
        size = int(self.basis.N)
        if shape != (size,) * len(shape):
            raise InputError(f"{name} has shape {shape}, but the basis has {size} degrees of freedom.")
        if np.iscomplexobj(entries):
            raise InputError(f"{name} has complex entries, but must be real. {NO_COMPLEX}")
        if not np.isfinite(entries).all():
            raise InputError(f"{name} has NaN or infinite entries. It must be real and finite.")

    @cached_property
    def components(self) -> Array | None:
        """The component of each degree of freedom, for Lagrange elements only."""
        return lagrange_components(self.basis)

    def require_nodes(self, subject: str, remedy: str) -> Array:
        """`components`, for a `subject` that cannot do without."""
        if self.components is None:
            raise InputError(
                f"{subject} needs the nodes of a Lagrange element, and {type(self.basis.elem).__name__} is not one. "
                f"Use such an element, or {remedy}."
            )
        return self.components

    def nodal_values(self, name: str, value: Any, dofs: Array, region: Callable[[], Region]) -> Assembled:
        """A field's coefficients at `dofs`: interpolated for Lagrange elements, else projected over `region()`."""
        field = Field(name, value, Kind.data(self.cells.components))
        if field.is_zero:
            return Assembled.fixed(np.zeros(len(dofs)))
        components = self.components
        if components is None:
            where = region()
            solve = sparse_solver(where.mass()[dofs][:, dofs])

            def project(values: Array) -> Array:
                return solve(where.load(field.kind.widen(values))[dofs])

            return Assembled.linear_in(PlacedField(field, QuadraturePoints(where)), project)

        def interpolate(values: Array) -> Array:
            values = np.broadcast_to(values, (self.cells.components, len(dofs), 1))
            return values[components[dofs], np.arange(len(dofs)), 0]

        return Assembled.linear_in(PlacedField(field, NodePoints(self.basis, dofs)), interpolate)
