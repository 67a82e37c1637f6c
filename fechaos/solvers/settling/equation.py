"""A problem with constant data, about its steady mean m: C y' = −K y + Σ (loads + B u) dX/dt.

The unknowns y are the values that are not Dirichlet's, scaled so that C has a unit diagonal. A Dirichlet value f η,
for η = dX/dt, would put η' on the right. So the field is written as u = m + y + d η, where the `direct` part d is f on
the boundary and has C d = 0 in all other rows. Then y has the plain load −K d, and no lag is needed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.facts import multiplies
from fechaos.fem.assembly import AssembledTerm, Assembly
from fechaos.fem.forms.assembled import Assembled
from fechaos.linalg.lu.block import BlockLU
from fechaos.linalg.symmetry import is_symmetric
from fechaos.noise.processes import Frozen
from fechaos.noise.spectra import WHITE, Colour, colour_of
from fechaos.solvers.settling.field_noise import FieldProduct, field_loads
from fechaos.support.errors import InputError
from fechaos.support.ram import require_memory
from fechaos.support.types import Array

_INVERSE_ITERATIONS = 4  # find the slowest rate to a factor of 2, and a rate of zero at once
_BESIDE = 0.7  # times the slowest rate: a shift that does not cancel it, if that mode grows
_MOST_ROUNDING = 0.1  # of the slowest rate. With more, it cannot be told from zero.
_DECAY_REMEDY = "Give it a Dirichlet or Robin boundary or a negative reaction, or use `solve` up to a finite time."


@dataclass(frozen=True, eq=False)
class Drive:
    """One term. Each of the `loads` has its own copy of the noise. `product` takes whole fields to more loads."""

    colour: Colour
    loads: Array
    direct: Array | None = None
    product: sp.csr_matrix | FieldProduct | None = None


class Equation:
    """`spread` takes unknowns to whole fields, and its transpose takes whole loads to those of the unknowns.

    `slowest` and `fastest` are estimates of the rates, and `rounding` bounds the relative error of the slowest.
    """

    def __init__(self, discretisation: Discretisation, terms: list[AssembledTerm]) -> None:
        self._assembly = assembly = discretisation.assembly
        self.terms = terms
        self._whole_stiffness = -assembly.drift.constant
        order, space = discretisation.without_noise.order, discretisation.without_noise.space
        self.size, self.dofs = len(order), discretisation.dofs
        scales = np.abs(assembly.capacity.diagonal()[order]) ** -0.5
        self.spread = sp.csr_matrix((scales, (order, np.arange(self.size))), (self.dofs, self.size))
        self.capacity, self.stiffness = (
            sp.csr_matrix(self.spread.T @ matrix @ self.spread) for matrix in (assembly.capacity, self._whole_stiffness)
        )
        self.field_components = discretisation.components
        self.components = space.components
        self._order = order
        self.is_symmetric = all(is_symmetric(matrix, self.components) for matrix in (self.capacity, self.stiffness))

        self._analysis = space.analysis
        self.factor_bytes = float(self._analysis.factor_bytes)
        require_memory(2 * self.factor_bytes, f"The LU factors of {self.size:,} unknowns", "Use a coarser mesh.")
        try:
            self.static = self.factor(0.0)
        except InputError:
            raise no_decay() from None
        self.slowest, self.rounding = self._slowest_rate()
        if not self.rounding < _MOST_ROUNDING:
            raise no_decay()
        self.fastest = max(self._fastest_rate(), self.slowest)

    def factor(self, shift: float) -> BlockLU:
        """The factors of shift C + K."""
        return BlockLU(shift * self.capacity + self.stiffness, self._analysis)

    @cached_property
    def mean(self) -> Array:
        assembly = self._assembly
        held = self._vector(assembly.lift)
        load = self._vector(assembly.source.get(())) - self._whole_stiffness @ held
        return held + self.spread @ self.static.solve(self.spread.T @ load)

    @cached_property
    def drives(self) -> list[Drive]:
        return [self._drive(term) for term in self.terms]

    def loads_by_colour(self) -> dict[Colour, Array]:
        """The loads of all terms whose noises have one spectrum, side by side."""
        found: dict[Colour, list[Array]] = {}
        for drive in self.drives:
            if drive.loads.any():
                found.setdefault(drive.colour, []).append(drive.loads)
        return {colour: np.hstack(loads) for colour, loads in found.items()}

    @cached_property
    def component_sizes(self) -> Array:
        """Roughly those of their fluctuations, over the largest. They differ by many decades where the units do."""
        load = sum((np.linalg.norm(drive.loads, axis=1) for drive in self.drives), np.zeros(self.size))
        count = self.field_components.max() + 1
        if count == 1 or not load.any():
            return np.ones(count)
        response = self.factor(_BESIDE * self.slowest).solve(load * np.random.default_rng(0).standard_normal(self.size))
        sizes = np.sqrt(np.bincount(self.components, response**2, count))
        return np.maximum(sizes, sizes[sizes > 0].min()) / sizes.max()

    def families(self) -> list[list[Array]]:
        """The unknowns of each component. Components on the same nodes stand together, and in the same order."""
        if not self.components.any():
            return [[np.arange(self.size)]]
        places = self._assembly.builder.basis.doflocs[:, self._order]
        found: dict[bytes, list[Array]] = {}
        for component in np.unique(self.components):
            unknowns = np.flatnonzero(self.components == component)
            unknowns = unknowns[np.lexsort(places[:, unknowns])]
            found.setdefault(places[:, unknowns].tobytes(), []).append(unknowns)
        return list(found.values())

    def _drive(self, term: AssembledTerm) -> Drive:
        colour = colour_of(term.noise)
        if term.field is not None:
            loads, field_product = field_loads(term, self.mean, self.spread)
            return Drive(colour, loads, product=field_product)
        load, direct, product = self._vector(term.additive.get(())), None, None
        noisy = self._assembly.noisy
        if load[noisy.dofs].any():
            direct = np.zeros(self.dofs)
            direct[noisy.dofs] = load[noisy.dofs] / noisy.weights[noisy.dofs]
            direct -= self.spread @ self._capacity_factors.solve(self.spread.T @ (self._assembly.capacity @ direct))
            load = load - self._whole_stiffness @ direct
        loads = self.spread.T @ load
        if term.operator is not None and multiplies(term):
            product = sp.csr_matrix(self.spread.T @ term.operator.constant)
            loads += product @ self.mean
        return Drive(colour, loads[:, None], direct, product)

    @cached_property
    def _capacity_factors(self) -> BlockLU:
        return BlockLU(self.capacity, self._analysis)

    def _vector(self, datum: Assembled | None) -> Array:
        return np.zeros(self.dofs) if datum is None else datum.constant

    def _fastest_rate(self) -> float:
        """From the norms of the blocks that couple components, in a way that their units do not change."""
        masks = self.components == np.unique(self.components)[:, None]
        row_sums = abs(self.stiffness) @ masks.T.astype(float)
        return float(np.abs(np.linalg.eigvals([row_sums[mask].max(axis=0) for mask in masks])).max())

    def _slowest_rate(self) -> tuple[float, float]:
        """And the part of it that rounding the entries of K may change."""
        vector, growths = np.random.default_rng(0).standard_normal(self.size), []
        for _ in range(_INVERSE_ITERATIONS):
            vector = self.static.solve(self.capacity @ vector)
            growths.append(np.linalg.norm(vector))
            vector /= growths[-1]
        rate = 1 / float(np.sqrt(growths[-1] * growths[-2]))  # Two steps, for modes that oscillate.
        sizes = np.abs(vector)
        summed = sizes @ (abs(self.stiffness) @ sizes) / (sizes @ (abs(self.capacity) @ sizes))
        return rate, float(np.finfo(float).eps * summed / rate)


def check_settles(assembly: Assembly, terms: list[AssembledTerm]) -> None:
    """Refuse what the statement of the problem alone rules out."""
    data: dict[str, list[Assembled | None]] = {
        "diffusion, velocity, reaction, operator or Robin coefficient": [assembly.drift],
        "Dirichlet value": [assembly.lift],
        "source, Neumann flux or ambient value": list(assembly.source.values()),
    }
    by_term: dict[str, list[Assembled | None]] = {
        f"term {number}": [term.operator, *term.additive.values()] for number, term in enumerate(terms)
    }
    varying = [name for name, parts in (by_term | data).items() if any(part and part.varying for part in parts)]
    for number, field in enumerate(term.field for term in terms):
        if field and any(part and part.varying for part in (field.multiplier, field.transport, field.additive)):
            varying.insert(0, f"term {number}")
    if varying:
        raise InputError(
            f"The problem never settles, because its {varying[0]} varies in time. Give constant data, or use `solve`."
        )
    if {*assembly.source, *(index for term in terms for index in term.additive)} - {()}:
        raise InputError(
            "An Expansion refers to the noise of one finite run, so it has no stationary state. Use `solve`."
        )
    for number, term in enumerate(terms):
        if colour_of(term.noise) != WHITE and multiplies(term):
            solver = "solve" if isinstance(term.noise, Frozen) else "march"
            raise InputError(
                f"Term {number} multiplies u by {term.noise!r}, and `stationary` takes only White there: with a memory "
                f"the moments obey no closed equation. Use `{solver}` over a long run, or White for a short memory."
            )


def no_decay() -> InputError:
    return InputError(
        "The problem never settles, because some part of u has no decay, or none that rounding leaves: as when nothing "
        f"can leave the domain, or a wave is not damped. {_DECAY_REMEDY}"
    )


def mean_grows(rate: float | None) -> InputError:
    how = "exponentially" if rate is None else f"at the rate {rate:.3g}"
    return InputError(
        f"The problem never settles, because it has no decay: the mean of u grows {how}. Lower the reaction, or a "
        "multiplier with product='ordinary', which adds to it; or use `solve` up to a finite time."
    )
