"""A quick part of the sweep. All of it is in benchmarks/sweep.py."""

import pytest
from sweep_cases import LIMIT, METHODS, Reference, draw, run


@pytest.mark.parametrize("number", [0, 2, 3, 4, 7])
def test_plausible_problems_are_right_without_a_warning(number):
    case = draw(1, number)
    reference = Reference(case)
    for method in METHODS:
        outcome = run(case, reference, method)
        assert outcome.warnings == [], method
        assert outcome.worst < LIMIT, method


@pytest.mark.parametrize("number", [8, 52])
def test_march_raises_no_false_alarm(number):
    case = draw(1, number)
    outcome = run(case, Reference(case), "windows")
    assert outcome.warnings == []
    assert outcome.worst < LIMIT
