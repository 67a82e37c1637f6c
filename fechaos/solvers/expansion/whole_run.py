"""The one grid of a solve whose modes span the whole run: cosines, a truncation by hand, or `Expansion` data."""

import numpy as np

from fechaos.discrete.run import Run
from fechaos.probes.grids.run_grids import GridErrors, RunGrids
from fechaos.stepping.grid import TimeGrid

_LEAST_STEPS = 100  # over the run. A recorded noise is then followed closely, and the steps cost little.
_STEPS_A_MODE = 4  # The highest mode then has eight steps a cycle.


def whole_run_grid(grids: RunGrids, modes: int) -> tuple[TimeGrid, GridErrors]:
    """The user's grid, or one that is fine enough for every saved time and for so many modes; and its errors."""
    run = grids.run
    if run.given is not None:
        return run.given, grids.given_errors()
    t_end = run.discretisation.t_end
    edges = run.times if run.times[-1] == t_end else np.append(run.times, t_end)
    grid, errors = grids.one_for_all(edges)
    return grid.no_longer_than(t_end / max(_LEAST_STEPS, _STEPS_A_MODE * modes)), errors


def expected_steps(run: Run, modes: int) -> int:
    """About the length of that grid, before it is known."""
    return len(run.survey) + (max(_LEAST_STEPS, _STEPS_A_MODE * modes) if run.given is None else 0)
