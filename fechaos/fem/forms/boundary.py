"""Dirichlet, Neumann and Robin data."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import skfem

from fechaos.fem.data.fields import Field, Kind
from fechaos.fem.data.terms import Term
from fechaos.fem.forms.assembled import Assembled, total
from fechaos.fem.forms.builder import Builder
from fechaos.fem.histories.placed_field import PlacedField
from fechaos.fem.histories.product import product_history
from fechaos.fem.integration.named_groups import group, require_boundary
from fechaos.fem.integration.places import QuadraturePoints
from fechaos.fem.integration.region import Region
from fechaos.fem.integration.traces import Traces, has_partial_trace, is_discontinuous, parts_of
from fechaos.linalg.simd.compile import kernel
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.types import Array

#: Of the largest entry of a boundary's matrix or load: what rounding leaves of it away from that boundary.
OFF_BOUNDARY = 1e-12

#: Some facets, and the inward flux at their quadrature points, with its components first.
Flux: TypeAlias = tuple[Region, Assembled]


def by_boundary(argument: str, value: Any) -> list[tuple[Any, str, Any]]:
    """(boundary name or None for all, label for errors, data)"""
    if value is None:
        return []
    if isinstance(value, Mapping):
        return [(name, f"{argument}[{name!r}]", part) for name, part in value.items()]
    return [(None, argument, value)]


def walls(builder: Builder, dirichlet: Any, robin: Any) -> list[str]:
    """The named boundaries with either condition. Through any other, the flux is given."""
    names = [name for name, _, _ in by_boundary("dirichlet", dirichlet) + by_boundary("robin", robin)]
    if None in names:
        return [name for name, facets in (builder.basis.mesh.boundaries or {}).items() if len(facets)]
    return list(dict.fromkeys(names))


def _outer_vertices(mesh: skfem.Mesh) -> Array:
    """Corners of facets that only one cell has. Many times quicker than scikit-fem's table of all facets."""
    codes = np.random.default_rng(0).integers(-(2**63), 2**63, mesh.nvertices, dtype=np.int64)
    corners = np.array(mesh.refdom.facets)
    keys = np.concatenate([codes.take(mesh.t[facet]).sum(axis=0) for facet in corners])
    sides, cells = np.divmod(np.flatnonzero(_is_single(keys, 2 ** len(keys).bit_length())), mesh.nelements)
    return np.unique(mesh.t[corners[sides], cells[:, None]])


@kernel
def _is_single(keys: Array, size: int) -> Array:
    """Which of these random keys occur once. They are hashed into a table whose size is a larger power of two."""
    firsts = np.full(size, -1)
    is_single = np.zeros(len(keys), np.bool_)
    for number, key in enumerate(keys):
        slot = key & (size - 1)
        while firsts[slot] >= 0 and keys[firsts[slot]] != key:
            slot = (slot + 1) & (size - 1)
        if firsts[slot] < 0:
            firsts[slot] = number
        is_single[firsts[slot]] = firsts[slot] == number
    return is_single


def _traces(builder: Builder, name: Any) -> Traces:
    return Traces(builder.boundary(name, "dirichlet"))


def constrained_dofs(builder: Builder, name: Any) -> Array:
    basis, mesh = builder.basis, builder.basis.mesh
    if name is None:
        require_boundary(mesh, "dirichlet")
    facets = None if name is None else group(mesh, "boundary", name, "dirichlet")
    if any(map(is_discontinuous, parts_of(basis.elem))):
        raise InputError(
            "dirichlet finds no degrees of freedom on that boundary for a discontinuous element, or for such a part "
            "of a composite. Put the condition into your own operator, or use robin."
        )
    if builder.components is None:
        dofs = _traces(builder, name).dofs(builder.cells.mass().diagonal())
    elif basis.facet_dofs.size or basis.edge_dofs.size:
        dofs = basis.get_dofs(facets).all()
    else:
        dofs = basis.nodal_dofs[:, _outer_vertices(mesh) if facets is None else mesh.facets[:, facets]]
    return np.unique(dofs)


def dirichlet_owners(builder: Builder, dirichlet: Any) -> Array:
    """For each degree of freedom, the number of the entry that gives its value, or −1. For noisy values."""
    if dirichlet is not None and has_partial_trace(builder.basis.elem):
        raise InputError(
            "Noise in Dirichlet values is not supported with H(div), H(curl) and Morley elements. "
            "Use a Lagrange element, or robin with noise in its ambient value."
        )
    owners = np.full(builder.basis.N, -1)
    for number, (name, _, _) in enumerate(by_boundary("dirichlet", dirichlet)):
        owners[constrained_dofs(builder, name)] = number
    return owners


def dirichlet_data(builder: Builder, dirichlet: Any) -> tuple[Array, Assembled]:
    """The fixed degrees of freedom, and a vector with their values that is zero elsewhere. Later names win."""
    parts = []
    for name, label, value in by_boundary("dirichlet", dirichlet):
        dofs = constrained_dofs(builder, name)
        parts.append((dofs, builder.nodal_values(label, value, dofs, partial(_traces, builder, name))))

    held = np.unique(np.concatenate([np.zeros(0, int), *(dofs for dofs, _ in parts)]))
    return held, scattered(builder.basis.N, parts) or Assembled.fixed(np.zeros(builder.basis.N))


def scattered(size: int, parts: list[tuple[Array, Assembled]]) -> Assembled | None:
    """A vector from its values at some degrees of freedom. Later parts win."""
    owners = np.full(size, -1)
    for number, (dofs, _) in enumerate(parts):
        owners[dofs] = number

    def whole(number: int, values: Array) -> Array:
        vector = np.zeros(size)
        vector[parts[number][0]] = values
        return np.where(owners == number, vector, 0.0)

    return total(Assembled.linear_in(values, partial(whole, number)) for number, (_, values) in enumerate(parts))


def neumann_fluxes(builder: Builder, argument: str, data: Any) -> dict[str, Flux]:
    """Those that are not zero, by their labels."""
    fluxes = {}
    for name, label, value in by_boundary(argument, data):
        region = builder.boundary(name, argument)
        field = Field(label, value, Kind.data(region.components))
        if not field.is_zero:
            fluxes[label] = region, Assembled.linear_in(PlacedField(field, QuadraturePoints(region)), field.kind.widen)
    return fluxes


def flux_load(fluxes: Iterable[Flux]) -> Assembled | None:
    """∫ flux · v"""
    return total(Assembled.linear_in(values, region.load) for region, values in fluxes)


class FluxNoise:
    """Terms' `neumann` and `ambient`. `free` are the degrees of freedom without Dirichlet values."""

    def __init__(self, builder: Builder, robin: Any, free: Array) -> None:
        self._builder = builder
        self._free = free
        # Fields keep private copies, so the later terms of a Series see h as it was given.
        self._transfers = [
            (name, Field(f"h of {label}", pair[0], Kind.scalar())) for name, label, pair in by_boundary("robin", robin)
        ]

    def fluxes(self, term: Term, suffix: str) -> list[Flux]:
        """neumann, and h times ambient."""
        fluxes = []
        for label, flux in neumann_fluxes(self._builder, f"neumann {suffix}", term.neumann).items():
            self.warn_if_overridden(label, flux[0].mass().diagonal())
            fluxes.append(flux)
        for name, label, value in by_boundary(f"ambient {suffix}", term.ambient):
            field = Field(label, value, Kind.data(self._builder.cells.components))
            sides = self._robin_sides(name, label)
            if all(transfer.is_zero for _, transfer in sides):
                warn_accuracy(f"{label} has no effect, since h is 0 there. For noise in the flux itself, use neumann.")
            elif not field.is_zero:
                self.warn_if_overridden(label, sum(region.mass().diagonal() for region, _ in sides))
            for region, transfer in sides:
                places = QuadraturePoints(region)
                fluxes.append((region, _exchange(PlacedField(transfer, places), PlacedField(field, places))))
        return fluxes

    def warn_if_overridden(self, label: str, datum: Any) -> None:
        """Of a matrix or a load that lies in the rows of Dirichlet values alone."""
        rows = abs(datum) if datum.ndim == 1 else abs(datum) @ np.ones(datum.shape[1])
        if rows[self._free].max() < OFF_BOUNDARY * rows.max():
            warn_accuracy(
                f"{label} has no effect: it acts only where u has a Dirichlet value, which overrides it. For noise in "
                "that value, write fechaos.Term(noise, dirichlet={name: field})."
            )

    def _robin_sides(self, name: Any, label: str) -> list[tuple[Region, Field]]:
        """The parts of a boundary, or of all for None, that have a Robin condition, each with its h."""
        builder = self._builder
        chosen = [(side, h) for side, h in self._transfers if name is None or str(side) == str(name)]
        if chosen:
            return [(builder.boundary(side, label), h) for side, h in chosen]
        wanted = builder.boundary(name, label).basis.find
        shared = [(np.intersect1d(wanted, builder.boundary(side, label).basis.find), h) for side, h in self._transfers]
        if not shared or not np.isin(wanted, np.concatenate([facets for facets, _ in shared])).all():
            raise InputError(
                f"{label} adds noise to the ambient value of a Robin condition, but the problem does not have one "
                "all over that boundary. Give Problem(robin={name: (h, ambient)}), or put the noise into neumann."
            )
        return [(builder.cells.on_facets(facets), h) for facets, h in shared if len(facets)]


def robin_data(builder: Builder, robin: Any) -> tuple[Assembled | None, Assembled | None]:
    """What the Robin conditions add to A and to F."""
    parts = [_robin_part(builder, *entry) for entry in by_boundary("robin", robin)]
    return total(matrix for matrix, _ in parts), total(load for _, load in parts)


def _robin_part(builder: Builder, name: Any, label: str, value: Any) -> tuple[Assembled | None, Assembled]:
    region = builder.boundary(name, "robin")
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise InputError(f"{label} must be a pair (h, ambient), for diffusion ∂u/∂n = h (ambient − u).")
    places = QuadraturePoints(region)

    def check(h: Array) -> None:
        if h.min() < 0:
            raise InputError(f"h of {label} must not be negative; it falls to {h.min():g}.")

    transfer = PlacedField(Field(f"h of {label}", value[0], Kind.scalar()), places, check)
    ambient = PlacedField(Field(f"ambient of {label}", value[1], Kind.data(region.components)), places)
    loss = None if transfer.field.is_zero else Assembled.linear_in(transfer, lambda h: region.mass(-h))
    return loss, Assembled.linear_in(_exchange(transfer, ambient), region.load)


def _exchange(transfer: PlacedField, ambient: PlacedField) -> Assembled:
    """h × ambient"""
    outside = Assembled.linear_in(ambient, ambient.field.kind.widen)
    return Assembled.bilinear_in(transfer, outside, np.multiply, product_history)
