"""The one grid of a solve whose modes span the whole run: cosines, a truncation by hand, or `Expansion` data."""

import numpy as np

from fechaos.probes.grids.grid_check import GridCheck
from fechaos.probes.grids.run_grids import GridErrors, given_errors, shared_grid
from fechaos.probes.grids.timing import Timing
from fechaos.stepping.grid import TimeGrid

_LEAST_STEPS = 100  # over the run. A default of less would surprise users who had that.
_STEPS_A_MODE = 4  # The highest mode then has eight steps a cycle.


def whole_run_grid(timing: Timing, check: GridCheck, modes: int) -> tuple[TimeGrid, GridErrors]:
    """The user's grid, or one that is fine enough for every saved time and for so many modes; and its errors."""
    if timing.given is not None:
        return timing.given, given_errors(timing, check)
    t_end = timing.discretisation.t_end
    edges = timing.times if timing.times[-1] == t_end else np.append(timing.times, t_end)
    grid, errors = shared_grid(timing, check, edges)
    return grid.no_longer_than(t_end / max(_LEAST_STEPS, _STEPS_A_MODE * modes)), errors


def expected_steps(timing: Timing, modes: int) -> int:
    """About the length of that grid, before it is known."""
    return (
        len(timing.survey)
        if timing.given is not None
        else len(timing.survey) + max(_LEAST_STEPS, _STEPS_A_MODE * modes)
    )
