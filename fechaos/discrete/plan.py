"""The choice of method, as one pure function of a few facts about the problem and the call.

The terms without `space` are solved by one `Method`. Each term with `space` takes a `Route`: into that method as many
plain terms, or beside it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum

from fechaos.discrete.budget import DEFAULT_TOL, ErrorBudget
from fechaos.support.errors import InputError

WHOLE_UNKNOWNS = 5500  # A whole covariance then takes a quarter of a gigabyte, and its eigenvectors under a minute.
CLOSED_POINTS = 2500  # degrees of freedom, or quadrature points. A step of the second moment then takes half a second.
DENSE_UNKNOWNS = 2500  # Dense matrices can take over where a stationary state needs a third as many vectors.
MARCHED_MODES = 40  # A march keeps all modes of a field, with their products, and then takes minutes.
_FEW_MODES = 16  # With more, a chaos is far slower than a method that takes the field whole,
_QUICK_UNKNOWNS = 1000  # if the mesh is small enough for that to take seconds.
_MODAL_NUMBERS = 1e8  # in the load covariances of all pairs of the parts of a load that varies in time
_MODAL_SPREAD = 1e12  # of the fastest rate over the slowest that matters. Eigenvalues are then still right to 1e-4.
_SMALL = 300  # unknowns: dense matrices then give a stationary state as soon as a subspace does
_DENSE_FIELD = 6000  # unknowns, at most, for a stationary state with a whole field: its dense matrices take minutes
_DENSE_FIELD_PRODUCT = 1200  # The same where the field multiplies u, which takes dozens of products of those.
_SHORT_LENGTH = "give the noise a short correlation length, space=fechaos.Matern(length, 0.5, std), and use solve."


class Method(Enum):
    MEAN = "one solve without noise"
    SEARCH = "a chaos whose indices are chosen for tol"
    BY_HAND = "a chaos with all indices up to degree and modes"
    WINDOWS = "a new chaos in each window"
    DENSE = "the stationary covariance by dense matrices"
    KRYLOV = "the stationary covariance in a Krylov subspace"
    KRYLOV_OR_DENSE = "the stationary covariance in a Krylov subspace if a small one holds it"


class Route(Enum):
    MODES = "Karhunen–Loève modes as plain terms"
    EIGENVECTORS = "the whole covariance from eigenvectors"
    COLUMNS = "the whole covariance column by column"
    SAMPLED = "slow modes exactly and the rest from paths"
    CLOSED = "the closed equation of the second moment"
    WHOLE = "the whole field"


#: These give a Gaussian part. Where other noise multiplies u, the field's slowest modes are plain terms too.
GAUSSIAN_ROUTES = (Route.EIGENVECTORS, Route.COLUMNS, Route.SAMPLED)


@dataclass(frozen=True)
class Call:
    """What the user asked of which `solver`. A truncation `by_hand` has both degree and modes, and need have no tol."""

    solver: str
    tol: float | None = DEFAULT_TOL
    noises: int | None = None
    by_hand: bool = False

    @property
    def budget(self) -> ErrorBudget:
        return ErrorBudget(self.tol or DEFAULT_TOL)


@dataclass(frozen=True)
class TermFacts:
    """`space` is None, "white" or "correlated". The rest after it matter only for a field."""

    is_white: bool  # in time
    multiplies: bool = False
    has_derivatives: bool = False
    space: str | None = None
    is_ordinary: bool = False
    is_dirichlet: bool = False
    load_parts: int = 1  # with weights that vary in time
    points: int = 0  # of the quadrature
    modes: Callable[[], float] = lambda: 0  # in space, or infinity for too many. Finding them costs, so it is put off.


@dataclass(frozen=True)
class Facts:
    """`terms` are those that are kept, and of a series the first. `spread` is the fastest rate times the run."""

    terms: Sequence[TermFacts]
    dofs: int
    unknowns: int
    components: int = 1
    has_random_start: bool = False
    has_expansion: bool = False
    is_symmetric_and_constant: bool = False
    spread: float = 1.0


@dataclass(frozen=True)
class Plan:
    method: Method
    routes: Mapping[int, Route] = field(default_factory=dict)  # by the number of the term

    @property
    def is_closed(self) -> bool:
        """Whether the closed second moment takes all the noise, and leaves the method only the mean."""
        return Route.CLOSED in self.routes.values()

    def __str__(self) -> str:
        if self.is_closed:
            return Route.CLOSED.value
        parts = [self.method.value]
        for route in dict.fromkeys(self.routes.values()):
            numbers = [str(number) for number, taken in self.routes.items() if taken is route]
            parts.append(f"for {'terms' if len(numbers) > 1 else 'term'} {', '.join(numbers)}, {route.value}")
        return "; ".join(parts)


def choose(facts: Facts, call: Call) -> Plan:
    """The plan, or an `InputError` that says why there is none."""
    fields = {number: term for number, term in enumerate(facts.terms) if term.space is not None}
    if call.solver == "stationary":
        routes = {number: _stationary_route(facts, number, term) for number, term in fields.items()}
        if facts.unknowns <= _SMALL or Route.WHOLE in routes.values():
            return Plan(Method.DENSE, routes)
        return Plan(Method.KRYLOV_OR_DENSE if facts.unknowns <= DENSE_UNKNOWNS else Method.KRYLOV, routes)

    if facts.has_expansion and fields:
        raise InputError("Expansion data cannot go with a term that has space. For a random start use a RandomField.")
    if facts.has_expansion and call.solver == "march":
        raise InputError("march cannot take Expansion data, which refer to one expansion of the whole run. Use solve.")
    is_closed = _takes_closed_form(facts, call, list(fields.values()))
    routes = {number: Route.CLOSED if is_closed else _route(facts, call, number) for number in fields}
    if call.solver == "march":
        return Plan(Method.WINDOWS, routes)
    has_chaos = len(facts.terms) > len(fields) or Route.MODES in routes.values() or facts.has_random_start
    if is_closed or not (has_chaos or call.by_hand):
        return Plan(Method.MEAN, routes)
    return Plan(Method.BY_HAND if call.by_hand else Method.SEARCH, routes)


def _takes_closed_form(facts: Facts, call: Call, fields: list[TermFacts]) -> bool:
    if not fields or not any(term.multiplies for term in facts.terms):
        return False
    obstacle = _obstacle(facts)
    if any(term.space == "white" and term.multiplies for term in fields):
        if obstacle is not None:
            raise InputError(
                f"A multiplier that is white in space needs a closed second moment, but {obstacle}. Change that, or "
                + _SHORT_LENGTH
            )
        return True
    if obstacle is not None:
        return False
    is_marching = call.solver == "march"
    if any(term.space == "white" for term in fields):
        # Derivatives couple even the finest scales of a field to the other noise, so its slow modes would not do.
        return is_marching or facts.unknowns <= _QUICK_UNKNOWNS or any(term.has_derivatives for term in facts.terms)
    return is_marching and any(term.modes() > _FEW_MODES for term in fields)


def _obstacle(facts: Facts) -> str | None:
    """Why the second moment cannot be solved for, or None if it can."""
    for number, term in enumerate(facts.terms):
        if not term.is_white:
            return f"term {number} is not White() in time"
        if term.space != "correlated":
            continue
        if term.multiplies and term.is_ordinary:
            return f"term {number} has a covariance in space and the ordinary product"
        if term.has_derivatives:
            return f"term {number} has a covariance in space and a transport"
        if facts.components > 1:
            return f"term {number} has a covariance in space and u has several components"
        if term.points > CLOSED_POINTS:
            return f"term {number} has a covariance in space on over {CLOSED_POINTS:,} quadrature points"
    return f"there are over {CLOSED_POINTS:,} degrees of freedom" if facts.dofs > CLOSED_POINTS else None


def _route(facts: Facts, call: Call, number: int) -> Route:
    term, is_multiplied = facts.terms[number], any(term.multiplies for term in facts.terms)
    if term.multiplies or term.is_dirichlet:
        if call.solver == "march" and is_multiplied and term.modes() > MARCHED_MODES:
            raise InputError(
                f"Term {number} needs over {MARCHED_MODES} modes in space, which is too many for march, and "
                f"{_obstacle(facts)}, so the second moment is no way round that. Use solve, which keeps only the "
                "modes that matter, or a longer or smoother covariance."
            )
        return Route.MODES
    if term.space == "correlated" and is_multiplied:
        most = _FEW_MODES + 1 if facts.unknowns <= _QUICK_UNKNOWNS else float("inf")
        if term.modes() < most:
            return Route.MODES
    if facts.unknowns > WHOLE_UNKNOWNS:
        return Route.SAMPLED
    fits = term.load_parts * (term.load_parts + 1) / 2 * facts.unknowns**2 <= _MODAL_NUMBERS
    is_modal = fits and facts.is_symmetric_and_constant and facts.spread < _MODAL_SPREAD
    return Route.EIGENVECTORS if is_modal else Route.COLUMNS


def _stationary_route(facts: Facts, number: int, term: TermFacts) -> Route:
    most = _DENSE_FIELD_PRODUCT if term.multiplies else _DENSE_FIELD
    if term.is_dirichlet or (facts.unknowns > most and term.space == "correlated" and not term.multiplies):
        return Route.MODES
    if facts.unknowns > most:
        raise InputError(
            f"Term {number} has space, and with it `stationary` takes at most {most:,} unknowns; got "
            f"{facts.unknowns:,}. Use a coarser mesh, the terms of fechaos.karhunen_loeve, or `solve` over a long run."
        )
    return Route.WHOLE
