"""Indices, and how a form is found to depend on time."""

import numpy as np
import pytest
import skfem

import fechaos as fc
from fechaos.fem.problem import assembly_of
from fechaos.support.checks import characteristic_set

LINE = skfem.MeshLine(np.linspace(0, 1, 5))


@pytest.mark.parametrize("index", [((1, 2), (0, 3)), [[1, 2], [0, 3]], np.array([[1, 2], [0, 3]]), {(1, 2), (0, 3)}])
def test_an_index_is_any_collection_of_pairs(index):
    assert characteristic_set(index) == ((0, 3), (1, 2))


def test_the_mean_and_a_lone_pair():
    assert characteristic_set([]) == ()
    assert fc.Expansion({(1, 2): 1.0}).fields == {((1, 2),): 1.0}


@pytest.mark.parametrize("index", [3, "mean", None, [(0, -1)], [(0.0, 1.0)], [(0, 1, 2)], [0, 1], [np.array(1)]])
def test_other_indices_are_refused(index):
    with pytest.raises(fc.InputError, match="pairs"):
        characteristic_set(index)


@pytest.mark.parametrize("integrand", [lambda v, w: w.t * v, lambda v, w: w["t"] * v, lambda v, w: 4 / w.t * v])
def test_a_form_that_reads_the_time_varies(integrand):
    load = assembly_of(fc.Problem(LINE, source=skfem.LinearForm(integrand))).source[()]
    assert load.varying
    assert load.at(2.0).sum() == pytest.approx(2.0)


def test_an_error_that_mentions_t_is_still_an_error():
    with pytest.raises(fc.InputError, match="source failed"):
        fc.Problem(LINE, source=skfem.LinearForm(lambda v, w: {}["t"] * v))
