"""Arguments and settings that are refused before any work."""

import itertools

import pytest

from fechaos.support.checks import characteristic_set, one_of, whole_number
from fechaos.support.errors import InputError
from fechaos.support.limits import LIMITS, listed
from fechaos.support.progress import Progress
from fechaos.support.ram import available_bytes


@pytest.mark.parametrize("name", LIMITS)
def test_a_limit_is_taken_and_one_more_is_not(name):
    most = LIMITS[name].most
    assert whole_number(name, most, 0) == most
    with pytest.raises(InputError, match=f"{name} asks for {most + 1:,}"):
        whole_number(name, most + 1, 0)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: listed("terms", itertools.count()), "terms has too many entries"),
        (lambda: one_of("scheme", "third", ["first", "second"]), "one of 'first', 'second'"),
        (lambda: characteristic_set(3), "list of pairs"),
        (lambda: Progress("yes"), "None, True or False"),
    ],
)
def test_arguments_of_the_wrong_kind(attempt, words):
    with pytest.raises(InputError, match=words):
        attempt()


@pytest.mark.parametrize("setting", ["0", "-1", "nan", "2 GB"])
def test_the_memory_setting_must_be_a_positive_number(monkeypatch, setting):
    monkeypatch.setenv("FECHAOS_MEMORY_GB", setting)
    with pytest.raises(InputError, match="must be a positive number"):
        available_bytes()
