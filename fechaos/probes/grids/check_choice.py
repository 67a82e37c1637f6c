"""How thoroughly the time grids of a run are checked, and in which space."""

import numpy as np

from fechaos.discrete.run import TYPICAL_STEPS, Run
from fechaos.probes.grids.gauge_check import GaugeCheck
from fechaos.probes.grids.grid_check import GridCheck
from fechaos.probes.sensitivity import Functionals
from fechaos.stepping.operators import Operators
from fechaos.stepping.pathwise import PROBE_GROUP

_LIGHT_SECONDS = 0.5  # A check that would cost more, and more than the run, takes few probes and no noise.


def check_for(
    run: Run,
    operators: Operators,
    run_seconds: float = np.inf,
    seed: int = 0,
    coarse: Operators | None = None,
    coarse_alone: bool = False,
) -> GridCheck:
    """For `operators`, the full ones or their projection. The check is a light one where it would outweigh the run.

    The functionals take the higher degrees in a `coarse` subspace, and with `coarse_alone` the first too.
    """
    gauges = None
    # On a user's grid one value may be far off, which takes a flow or data that vary to escape the functionals.
    if run.given is None or not run.only_spreads:
        # Derivatives need many coefficients, so further steps are never cheap there.
        steps = np.inf if run.has_derivatives else run.typical_steps
        gauges = GaugeCheck(run.for_reference(operators), run.gauges, run.aim, steps)
    if coarse is not None and coarse_alone:
        operators, coarse = coarse, None
    operators = run.for_reference(operators)
    functionals = Functionals.of(run.full, operators, run.has_additive, seed=seed)
    higher = None
    if coarse is not None:
        higher = run.for_reference(coarse), Functionals.of(run.full, coarse, run.has_additive, seed=seed).starts
    check = GridCheck(operators, run.noises, functionals, gauges, seed=seed, higher=higher)
    seconds = check.seconds(TYPICAL_STEPS * len(run.some_positions(run.given is None)))
    if run.has_derivatives or seconds <= max(_LIGHT_SECONDS, run_seconds):
        return check
    functionals = Functionals.of(run.full, operators, run.has_additive, PROBE_GROUP, seed)
    return GridCheck(operators, run.noises, functionals, gauges, noisy=bool(operators.ordinary), seed=seed)
