"""A problem as its plan divides it: plain terms for the chaos, and the fields that are solved for beside it."""

from dataclasses import dataclass

import numpy as np

from fechaos.discrete import plan as planning
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.facts import KeptTerms, multiplies
from fechaos.discrete.plan import GAUSSIAN_ROUTES, Call, Method, Plan, Route
from fechaos.fem.assembly import AssembledTerm
from fechaos.fem.field_modes import ExpandedField
from fechaos.probes.coupled_modes import CoupledModes, coupled_modes
from fechaos.probes.start_cut import StartErrors, with_fitted_start
from fechaos.support.types import Array


@dataclass(frozen=True)
class Split:
    """`terms` are the user's that are kept. With fields, term k of the `discretisation` belongs to term `owners[k]`.

    Its random start has the vectors that the run needs, and `start` has their errors.
    """

    call: Call
    plan: Plan
    terms: list[AssembledTerm]
    discretisation: Discretisation
    start: StartErrors | None
    owners: list[int]
    expansions: dict[int, ExpandedField]
    coupled: dict[int, CoupledModes]

    @property
    def chaos(self) -> Discretisation:
        """What the plan's method solves. A closed second moment leaves it only the mean."""
        if not self.plan.is_closed:
            return self.discretisation
        return self.discretisation.with_assembly(self.discretisation.assembly.without_random_start())

    def left_out(self, position: int, volumes: Array, variance: float) -> float:
        """The total variance at a saved time that is in no term of the chaos, if the solution has this `variance`."""
        share = sum(
            field.left_out for field in self.expansions.values() if len(field.terms) == field.modes and position
        )
        share += 0.0 if self.start is None else self.start.total[position]
        uncoupled = (
            np.interp(position, modes.positions, modes.missing @ volumes, 0.0) for modes in self.coupled.values()
        )
        return float(share * variance + sum(uncoupled))


def split_problem(stated: Discretisation, call: Call) -> Split:
    kept = KeptTerms(stated, call)
    plan = planning.choose(kept.facts(), call)
    plain = {number: [] if plan.is_closed or term.field else [term] for number, term in enumerate(kept.terms)}
    expansions, discretisation = {}, stated
    for number, route in plan.routes.items():
        term = kept.terms[number]
        if route is Route.MODES:
            expansions[number] = kept.expansion(number)
            plain[number] = expansions[number].terms
        elif route is Route.WHOLE:
            plain[number] = [term]
            if term.term.product == "ordinary" and multiplies(term):
                # The field stays whole, in Itô's form. Its modes give the drift that this form adds.
                expansions[number] = kept.expansion(number)
                discretisation = stated.with_assembly(discretisation.assembly.with_terms(expansions[number].terms))

    def with_plain_terms(discretisation: Discretisation) -> Discretisation:
        terms = [term for of_owner in plain.values() for term in of_owner]
        return discretisation.with_assembly(discretisation.assembly.with_terms(terms))

    discretisation = with_plain_terms(discretisation) if plan.routes or stated.assembly.has_fields else stated
    coupled = {}
    if any(map(multiplies, kept.terms)):
        gaussian = [number for number, route in plan.routes.items() if route in GAUSSIAN_ROUTES]
        coupled = {number: coupled_modes(discretisation, kept.terms[number], call.budget) for number in gaussian}
    if coupled:
        plain |= {number: modes.terms for number, modes in coupled.items()}
        discretisation = with_plain_terms(discretisation)
    is_marched = plan.method is Method.WINDOWS and not plan.is_closed
    discretisation, start = with_fitted_start(discretisation, call.budget, is_marched)
    owners = [number for number, terms in plain.items() for _ in terms]
    return Split(call, plan, kept.terms, discretisation, start, owners, expansions, coupled)
