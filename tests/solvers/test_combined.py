"""A quick seeded sweep of combined features, node by node against the exact moments. No run may warn."""

import pytest
from combined_cases import draw, worst_errors

import fechaos as fc


@pytest.mark.parametrize("run", [fc.solve, fc.march])
@pytest.mark.parametrize("seed", range(14))
def test_defaults_are_right_at_every_node(seed, run):
    slab = draw(seed)
    in_mean, in_variance = worst_errors(slab, run(slab.problem(), slab.duration, times=slab.times))
    assert in_mean < 0.005
    assert in_variance < 0.01
