"""A problem as matrices over all degrees of freedom: C du = (A u + F) dt + Σ (B_l u + G_l) ⋄ dX_l."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import skfem

from fechaos.chaos.variables import START
from fechaos.fem.data.fields import Field, Kind
from fechaos.fem.data.random_field import RandomField
from fechaos.fem.data.statement import Statement
from fechaos.fem.data.terms import Series, Term, by_index
from fechaos.fem.forms.assembled import Assembled, total
from fechaos.fem.forms.boundary import FluxNoise, dirichlet_data, flux_load, neumann_fluxes, robin_data, walls
from fechaos.fem.forms.builder import USUAL_CARE, Builder, Care
from fechaos.fem.forms.coefficients import capacity_values, diffusion_matrix, scalar_field, vector_field
from fechaos.fem.forms.noisy_values import NoisyValues
from fechaos.fem.forms.stratonovich import StratonovichDrift
from fechaos.fem.forms.upwinding import upwinded
from fechaos.fem.histories.placed_field import WATCHED_POINTS
from fechaos.fem.histories.scan import FEW_POINTS
from fechaos.fem.integration.region import Region
from fechaos.fem.noise_field import NoiseField
from fechaos.fem.random_fields.random_start import RandomStart
from fechaos.noise.processes import Noise, is_white
from fechaos.support.errors import InputError
from fechaos.support.types import Array, Index

_LEADING_TERMS = 8  # of a Series. Later ones are weaker and many, so their scans watch few points.


@dataclass(frozen=True)
class AssembledTerm:
    """B_l, or None, and the chaos coefficients of G_l. A term with `space` has neither, but a `field`."""

    term: Term
    operator: Assembled | None
    additive: dict[Index, Assembled]
    transport: Field | None
    field: NoiseField | None = None

    @property
    def noise(self) -> Noise:
        return self.term.noise

    @property
    def name(self) -> str:
        """Its noise, and its `space` if it has one."""
        if (space := self.term.space) is None:
            return repr(self.noise)
        return (
            f"{self.noise!r}, {space if isinstance(space, str) else getattr(space, '__name__', space)!s:.80} in space"
        )

    @property
    def ordinary(self) -> bool:
        """Whether u is multiplied by the ordinary product. Without an operator the two products agree."""
        return self.term.product == "ordinary" and self.operator is not None

    @property
    def stratonovich(self) -> bool:
        """Whether that product is with white noise, and so is the Wick product with a drift that `Assembly` adds."""
        return self.ordinary and is_white(self.noise)

    @property
    def only_multiplies(self) -> bool:
        return self.transport is None and self.term.operator is None


class Assembly:
    """`capacity` is C and `drift` is A, which includes `robin`. `initial` and `source` map chaos indices to vectors
    and to loads.

    `mass` is the L2 product, and `capacity` is that very object where the two are equal. They differ with a capacity
    other than 1, with upwinding, and with noisy Dirichlet values.

    `lift` holds the Dirichlet values, and the rows of the `fixed` degrees of freedom are to be dropped. Those whose
    values are `noisy` count as `free`: they stand for what the noise adds, and have the rows of `NoisyValues`.
    The `inner` ones have no Dirichlet value of either kind.

    Vector k of a `random_start` has the index ((START, k),) in `initial`. Those in `fleeting` matter at time 0 only.
    `walls` are the named boundaries that have a Dirichlet or a Robin condition.
    """

    def __init__(self, cells: Region, given: Statement) -> None:
        self.builder = builder = Builder(cells)
        self.terms = terms = given.terms
        self.term_count = None if isinstance(terms, Series) else len(terms)
        self.has_own_operator = given.operator is not None
        self.mass = cells.mass()
        if not np.all(self.mass.diagonal() > 0):
            raise InputError("The mesh has nodes that no cell uses. Drop them with mesh.remove_unused_nodes().")
        held, self.lift = dirichlet_data(builder, given.dirichlet)
        self.inner = np.delete(np.arange(cells.basis.N), held)
        if len(self.inner) == 0:
            raise InputError("dirichlet fixes every degree of freedom, which leaves nothing to solve. Refine the mesh.")

        self.diffusion = Field("diffusion", given.diffusion, Kind.tensor(builder.dim))
        self.velocity = vector_field("velocity", given.velocity, builder.dim)
        self.reaction = scalar_field("reaction", given.reaction)
        self.capacity_values = capacity_values(cells, given.capacity)
        self.stabilise = bool(given.stabilise)
        if self.stabilise and self.velocity is not None:
            builder.require_nodes("stabilise=True", "refine the mesh instead")
            builder.tested = upwinded(cells, self.velocity, self.diffusion, self.capacity_values, self.inner)
        self.is_upwinded = builder.tested is not cells
        self.has_capacity = bool(np.any(self.capacity_values != 1))
        capacity = builder.tested.mass(self.capacity_values) if self.has_capacity or self.is_upwinded else self.mass

        self._stated = [self._term(number) for number in range(1 if self.term_count is None else self.term_count)]
        self.noisy = noisy = NoisyValues(builder, given.dirichlet, self._stated, capacity)
        self.capacity = noisy.capacity(capacity)
        self.fixed = np.setdiff1d(held, noisy.dofs)
        self.free = np.delete(np.arange(cells.basis.N), self.fixed)
        self._with_noisy_values = noisy, self.free, self.fixed  # A copy that has fixed them may need them again.

        self.robin, robin_load = robin_data(builder, given.robin)
        parts = [
            diffusion_matrix(builder, self.diffusion, may_vanish=self.has_own_operator or self.stabilise),
            builder.advection(self.velocity, -1.0),
            builder.weighted_mass(self.reaction),
            builder.operator("operator", given.operator),
            self.robin,
        ]
        self.drift = noisy.cleared(total(parts) or Assembled.fixed(0.0 * self.mass))
        self._flux_noise = FluxNoise(builder, given.robin, self.inner)

        self.source = self._loads("source", given.source)
        neumann_load = flux_load(neumann_fluxes(builder, "neumann", given.neumann).values())
        mean_load = total([self.source.get(()), neumann_load, robin_load])
        if mean_load is not None:
            self.source[()] = mean_load
        self.source = {index: noisy.cleared(load) for index, load in self.source.items()}
        self.walls = walls(builder, given.dirichlet, given.robin)
        self.initial = self._initial(given.initial)
        self.fleeting: set[Index] = set()
        self.random_start: RandomStart | None = None
        if isinstance(given.initial, RandomField):
            self.random_start = RandomStart(builder, self.mass, given.initial.covariance, self.inner)
            self.initial |= self._numbered(self.random_start.leading)
        self._assembled: list[AssembledTerm] = []
        self.stratonovich: StratonovichDrift | None = None
        self.ito_drifts: list[tuple[AssembledTerm, Assembled]] = []  # the sparse ½ B C⁻¹ B in `drift`, by term
        self._add_stratonovich_drift([term for term in self.first_terms(len(self._stated)) if term.stratonovich])

    def first_terms(self, count: int) -> list[AssembledTerm]:
        """The first `count` terms; those of a series are assembled as they are needed."""
        for number in range(len(self._assembled), count):
            term = self._stated[number] if number < len(self._stated) else self._term(number)
            is_late = isinstance(self.terms, Series) and number >= _LEADING_TERMS
            # The errors of many terms add up, so none may be aliased.
            care = Care(FEW_POINTS if is_late else WATCHED_POINTS, projected=True)
            self._assembled.append(self._assemble(term, f"of term {number}", care))
            self._check_product(number)
        return self._assembled[:count]

    def with_terms(self, terms: list[AssembledTerm]) -> "Assembly":
        """The same equation with other terms. The Stratonovich drift of its own terms stays, whichever are left out.

        If none of them disturbs a Dirichlet value, all of those are fixed.
        """
        other = copy.copy(self)
        other.terms = tuple(term.term for term in terms)
        other.term_count = len(terms)
        other._stated, other._assembled = list(other.terms), list(terms)
        other.source = dict(self.source)
        other.noisy, other.free, other.fixed = self._with_noisy_values
        if len(other.noisy.dofs) and all(term.dirichlet is None for term in other.terms):
            other.free, other.fixed = self.inner, np.union1d(other.fixed, other.noisy.dofs)
            other.noisy = NoisyValues(self.builder, None, [], self.capacity)
        known = {id(term.operator) for term, _ in self.ito_drifts}
        other._add_stratonovich_drift([term for term in terms if term.stratonovich and id(term.operator) not in known])
        return other

    def without_random_start(self) -> "Assembly":
        """The same equation from the mean of its start."""
        other = copy.copy(self)
        other.initial, other.random_start, other.fleeting = {(): self.initial[()]}, None, set()
        return other

    def without_data(self) -> "Assembly":
        """The same operators and additive noises, with a start, a source and Dirichlet values of zero."""
        other = copy.copy(self)
        other.initial, other.source, other.lift = {}, {}, Assembled.fixed(np.zeros(self.mass.shape[0]))
        other.random_start, other.fleeting = None, set()
        return other

    def with_start(self, lasting: Array, fleeting: Array) -> "Assembly":
        """The same equation with these columns as the vectors of its random start."""
        other = copy.copy(self)
        vectors = self._numbered([*lasting.T, *fleeting.T])
        other.initial = {(): self.initial[()], **vectors}
        other.fleeting = set(list(vectors)[lasting.shape[1] :])
        return other

    @property
    def start_variables(self) -> int:
        """How many variables a random start has."""
        return sum(index[0][0] == START for index in self.initial if index)

    @property
    def has_fields(self) -> bool:
        """Whether the noise of some term is a field in space."""
        return any(term.field is not None for term in self._assembled)

    @property
    def data_indices(self) -> set[Index]:
        """Every index but the mean that the data have a coefficient for, among the terms assembled so far."""
        return {*self.initial, *self.source, *(index for term in self._assembled for index in term.additive)} - {()}

    @property
    def expansion_indices(self) -> set[Index]:
        """Those of them that come from an `Expansion`, and so refer to the noise."""
        return {index for index in self.data_indices if index[0][0] != START}

    def _check_product(self, number: int) -> None:
        if isinstance(self.terms, Series) and self._assembled[number].stratonovich:
            raise InputError(
                "White noise with product='ordinary' adds a drift for each term, and a Series has no last term. "
                "Give the terms as a list: [term(l) for l in range(count)]."
            )
        for source in {source for index in self.expansion_indices for source, _ in index if source <= number}:
            if self._assembled[source].term.product == "ordinary":
                raise InputError(
                    f"An Expansion depends on the noise of term {source}, which has product='ordinary'. Data that know "
                    "their noise in advance go with the Wick product only. For an independent start use a RandomField."
                )

    def _add_stratonovich_drift(self, terms: list[AssembledTerm]) -> None:
        if not terms:
            return
        if self.stratonovich is None:
            is_lagrange = self.builder.components is not None
            self.stratonovich = StratonovichDrift(self.capacity, self.inner, self.builder.basis, is_lagrange)
        added = self.stratonovich
        for term in terms:
            assert term.operator is not None
            drift = added.matrix(term.operator, term.only_multiplies)
            self.ito_drifts = [*self.ito_drifts, (term, drift)]
            self.drift = total([self.drift, drift]) or self.drift
            for index, load in term.additive.items():
                self.source[index] = total([self.source.get(index), added.load(term.operator, load)]) or load

    def _term(self, number: int) -> Term:
        term = self.terms.term(number) if isinstance(self.terms, Series) else self.terms[number]
        if not isinstance(term, Term):
            raise InputError(f"Term {number} must be a fechaos.Term(noise, ...); got {term!r:.60}.")
        if term.space is not None and isinstance(self.terms, Series):
            raise InputError(f"Term {number} of the Series has space. Such terms go into a list: terms=[term, ...].")
        return term

    def _initial(self, given: Any) -> dict[Index, Array]:
        builder = self.builder
        everywhere = np.arange(builder.basis.N)
        fields = {(): given.mean} if isinstance(given, RandomField) else self._expanded("initial", given)
        return {
            index: self._as_start(builder.nodal_values("initial", field, everywhere, lambda: builder.cells).at(0.0))
            for index, field in fields.items()
        }

    def _as_start(self, vector: Array) -> Array:
        """What noise adds to a Dirichlet value starts at zero."""
        return np.where(self.noisy.weights > 0, 0.0, vector) if len(self.noisy.dofs) else vector

    def _numbered(self, vectors: list[Array]) -> dict[Index, Array]:
        return {((START, number),): self._as_start(vector) for number, vector in enumerate(vectors)}

    def _warn_if_overridden(self, name: str, datum: Assembled | None) -> None:
        if datum is not None and not datum.varying and len(self.inner) < self.mass.shape[0]:
            self._flux_noise.warn_if_overridden(name, datum.constant)

    def _assemble(self, term: Term, suffix: str, care: Care) -> AssembledTerm:
        fluxes = self._flux_noise.fluxes(term, suffix)
        if term.space is not None:
            return AssembledTerm(term, None, {}, None, NoiseField(self.builder, term, suffix, fluxes, self.noisy))
        transport = vector_field(f"transport {suffix}", term.transport, self.builder.dim)
        parts = [
            self.builder.weighted_mass(scalar_field(f"multiplier {suffix}", term.multiplier), care),
            self.builder.advection(transport, 1.0, care),
            self.builder.operator(f"operator {suffix}", term.operator),
        ]
        self._warn_if_overridden(f"operator {suffix}", parts[-1])
        operator = total(parts)
        loads = self._loads(f"additive {suffix}", term.additive, care)
        if not callable(term.additive) or isinstance(term.additive, skfem.assembly.Form):
            # A function is spared, since a wave that is finer than the mesh may load only the ends.
            self._warn_if_overridden(f"additive {suffix}", loads.get(()))
        if (load := total([loads.get(()), flux_load(fluxes)])) is not None:
            loads[()] = load
        loads = {index: self.noisy.cleared(load) for index, load in loads.items()}
        if (load := total([loads.get(()), self.noisy.load(term, suffix)])) is not None:
            loads[()] = load
        return AssembledTerm(term, None if operator is None else self.noisy.cleared(operator), loads, transport)

    def _expanded(self, name: str, data: Any) -> dict[Index, Any]:
        fields = by_index(data)
        last = max((term for index in fields for term, _ in index), default=-1)
        if self.term_count is not None and last >= self.term_count:
            raise InputError(
                f"{name} depends on the noise of term {last}, but the problem has {self.term_count} terms, "
                "counted from 0."
            )
        return fields

    def _loads(self, name: str, data: Any, care: Care = USUAL_CARE) -> dict[Index, Assembled]:
        loads = {index: self.builder.load(name, field, care) for index, field in self._expanded(name, data).items()}
        return {index: load for index, load in loads.items() if load is not None}
