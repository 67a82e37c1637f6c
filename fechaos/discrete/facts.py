"""Gathers the facts that `plan.choose` goes by."""

import math
from functools import partial

from fechaos.discrete.budget import DEFAULT_TOL
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.plan import MARCHED_MODES, Call, Facts, TermFacts
from fechaos.discrete.scales import fastest_rate
from fechaos.fem.assembly import AssembledTerm
from fechaos.fem.field_modes import ExpandedField, expanded
from fechaos.noise.processes import is_white
from fechaos.support.ram import require_memory

_MOST_MODES = 256  # of a field at the default tol, and more as 1 / tol. `solve` keeps only those that matter.
TERM_BYTES = 64  # for each entry of a term's matrix, with the copies that restricting it makes


class KeptTerms:
    """The `terms` that a call keeps, and of a series the first. The modes of a field are found when they are needed."""

    def __init__(self, discretisation: Discretisation, call: Call) -> None:
        assembly = discretisation.assembly
        count = assembly.term_count if call.noises is None else call.noises
        self.terms = assembly.first_terms(1 if count is None else count)
        self._discretisation = discretisation
        self._call = call
        self._expansions: dict[int, ExpandedField] = {}
        budget = call.budget
        self._aim, self._most = budget.series_tail, round(_MOST_MODES * max(1.0, DEFAULT_TOL / budget.tol))
        if call.solver == "stationary":
            self._aim, self._most = budget.tol / 2, _MOST_MODES
        elif call.solver == "march" and any(map(multiplies, self.terms)):
            self._aim, self._most = budget.truncation, MARCHED_MODES

    def facts(self) -> Facts:
        discretisation, assembly = self._discretisation, self._discretisation.assembly
        operators = discretisation.without_noise.operators(0) if any(term.field for term in self.terms) else None
        return Facts(
            terms=[self._term_facts(number, term) for number, term in enumerate(self.terms)],
            dofs=discretisation.dofs,
            unknowns=len(assembly.inner),
            components=assembly.builder.cells.components,
            has_random_start=assembly.random_start is not None,
            has_expansion=bool(assembly.expansion_indices),
            is_symmetric_and_constant=operators is not None and not assembly.drift.varying and operators.is_symmetric,
            spread=1.0 if operators is None else fastest_rate(operators) * discretisation.times[-1],
        )

    def expansion(self, number: int) -> ExpandedField:
        """The Karhunen–Loève terms of a field with a covariance."""
        if number not in self._expansions:
            assembly, term, call = self._discretisation.assembly, self.terms[number], self._call
            assert term.field is not None
            needed = TERM_BYTES * min(self._most, len(term.field.nodes)) * assembly.mass.nnz
            require_memory(needed, f"The modes in space of term {number}", "Use a coarser mesh.")
            witnessed = call.solver == "solve" and call.tol is not None
            self._expansions[number] = expanded(assembly, term, self._aim, self._most, witnessed)
        return self._expansions[number]

    def _modes(self, number: int) -> float:
        expansion = self.expansion(number)
        return expansion.modes if len(expansion.terms) <= self._most else math.inf

    def _term_facts(self, number: int, term: AssembledTerm) -> TermFacts:
        field = term.field
        if field is None:
            return TermFacts(is_white(term.noise), multiplies(term), not term.only_multiplies)
        return TermFacts(
            is_white=is_white(term.noise),
            multiplies=multiplies(term),
            has_derivatives=field.transport is not None,
            space="white" if field.is_white else "correlated",
            is_ordinary=term.term.product == "ordinary",
            is_dirichlet=term.term.dirichlet is not None,
            load_parts=0 if field.load_factor is None else len(self._discretisation.in_time(field.load_factor).values),
            points=field.point_count,
            modes=partial(self._modes, number),
        )


def multiplies(term: AssembledTerm) -> bool:
    """Whether the term's noise multiplies u."""
    if term.field is not None:
        return not term.field.is_additive
    return term.operator is not None and (term.operator.varying or bool(term.operator.constant.count_nonzero()))
