"""The choice of method, as a table. No problem is assembled."""

import math
from dataclasses import replace

import pytest

import fechaos as fc
from fechaos.discrete.plan import Call, Facts, Method, Plan, Route, TermFacts, choose

SOURCE = TermFacts(is_white=True)
MULTIPLIER = TermFacts(is_white=True, multiplies=True)
COLOURED = replace(MULTIPLIER, is_white=False)
TRANSPORT = replace(MULTIPLIER, has_derivatives=True)
WHITE_FIELD = replace(SOURCE, space="white")
ANDERSON = replace(MULTIPLIER, space="white")


def correlated(term, modes):
    return replace(term, space="correlated", modes=lambda: modes)


def facts(*terms, size=100, symmetric=True, **others):
    return Facts(terms, dofs=size, unknowns=size, is_symmetric_and_constant=symmetric, **others)


@pytest.mark.parametrize(
    ("solver", "given", "method", "routes"),
    [
        ("solve", facts(), Method.MEAN, {}),
        ("solve", facts(has_random_start=True), Method.SEARCH, {}),
        ("solve", facts(SOURCE, MULTIPLIER), Method.SEARCH, {}),
        ("solve", facts(WHITE_FIELD), Method.MEAN, {0: Route.EIGENVECTORS}),
        ("solve", facts(WHITE_FIELD, symmetric=False), Method.MEAN, {0: Route.COLUMNS}),
        ("solve", facts(WHITE_FIELD, spread=1e14), Method.MEAN, {0: Route.COLUMNS}),
        ("solve", facts(replace(WHITE_FIELD, load_parts=20), size=5000), Method.MEAN, {0: Route.COLUMNS}),
        ("solve", facts(SOURCE, WHITE_FIELD, size=10**4), Method.SEARCH, {1: Route.SAMPLED}),
        ("solve", facts(ANDERSON, SOURCE), Method.MEAN, {0: Route.CLOSED}),
        ("solve", facts(WHITE_FIELD, MULTIPLIER), Method.MEAN, {0: Route.CLOSED}),
        ("solve", facts(WHITE_FIELD, MULTIPLIER, size=2000), Method.SEARCH, {0: Route.EIGENVECTORS}),
        ("solve", facts(WHITE_FIELD, TRANSPORT, size=2000), Method.MEAN, {0: Route.CLOSED}),
        ("solve", facts(WHITE_FIELD, COLOURED), Method.SEARCH, {0: Route.EIGENVECTORS}),
        ("solve", facts(correlated(SOURCE, 8), COLOURED), Method.SEARCH, {0: Route.MODES}),
        ("solve", facts(correlated(SOURCE, 90), COLOURED), Method.SEARCH, {0: Route.EIGENVECTORS}),
        ("solve", facts(correlated(MULTIPLIER, 90)), Method.SEARCH, {0: Route.MODES}),
        ("march", facts(MULTIPLIER), Method.WINDOWS, {}),
        ("march", facts(correlated(MULTIPLIER, 8)), Method.WINDOWS, {0: Route.MODES}),
        ("march", facts(correlated(MULTIPLIER, 30)), Method.WINDOWS, {0: Route.CLOSED}),
        ("march", facts(correlated(COLOURED, 30)), Method.WINDOWS, {0: Route.MODES}),
        ("stationary", facts(SOURCE), Method.DENSE, {}),
        ("stationary", facts(SOURCE, size=2000), Method.KRYLOV_OR_DENSE, {}),
        ("stationary", facts(SOURCE, size=10**5), Method.KRYLOV, {}),
        ("stationary", facts(WHITE_FIELD, size=5000), Method.DENSE, {0: Route.WHOLE}),
        ("stationary", facts(correlated(SOURCE, 30), size=10**5), Method.KRYLOV, {0: Route.MODES}),
    ],
)
def test_the_choice(solver, given, method, routes):
    assert choose(given, Call(solver)) == Plan(method, routes)


@pytest.mark.parametrize(
    ("solver", "given", "reason"),
    [
        ("solve", facts(ANDERSON, COLOURED), "term 1 is not White"),
        ("march", facts(ANDERSON, size=3000), "over 2,500 degrees of freedom"),
        ("march", facts(correlated(COLOURED, math.inf)), "over 40 modes.*Use solve"),
        ("stationary", facts(ANDERSON, size=2000), "at most 1,200 unknowns"),
    ],
)
def test_a_refusal_gives_its_reason(solver, given, reason):
    with pytest.raises(fc.InputError, match=reason):
        choose(given, Call(solver))


def test_a_truncation_by_hand_is_kept_even_without_noise():
    assert choose(facts(), Call("solve", by_hand=True)).method is Method.BY_HAND


def test_modes_are_not_sought_where_they_decide_nothing():
    costly = replace(SOURCE, space="correlated", modes=lambda: pytest.fail("The modes were sought."))
    assert choose(facts(costly, SOURCE), Call("march")).routes == {0: Route.EIGENVECTORS}


def test_a_plan_reads_as_a_sentence():
    plan = choose(facts(WHITE_FIELD, SOURCE, WHITE_FIELD), Call("solve"))
    assert str(plan) == f"{Method.SEARCH.value}; for terms 0, 2, {Route.EIGENVECTORS.value}"
