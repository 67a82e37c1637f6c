"""How many terms of a series `tol` must assemble to choose from."""

import numpy as np

from fechaos.discrete.series import MOST_TERMS, TAIL_DECIDES_UP_TO, possible_share, remaining_share
from fechaos.fem.terms import Series
from fechaos.probes.sensitivity import sensitivities
from fechaos.probes.timing import Timing
from fechaos.support.ram import available_bytes

_TERM_BYTES = 64  # for each entry of a term's matrix, with the next doubling and the copies that restricting it makes
_SAVED_TIMES = 3  # at which the importance of the terms is measured


def assemble_enough(timing: Timing, noises: int | None) -> float:
    """Double the terms of `timing` until the rest of a series is negligible. Returns the importance of that rest."""
    assembly = timing.discretisation.assembly
    series = assembly.terms
    if not isinstance(series, Series):
        return 0.0
    grid = timing.survey
    saved_steps = grid.steps_before(timing.times[1:])
    saved_steps = saved_steps[np.unique(np.linspace(0, len(saved_steps) - 1, _SAVED_TIMES).astype(int))]
    while True:
        count = timing.full.term_count
        check = timing.check(timing.full)
        on_grid = timing.noises_on(grid.times)
        found = sensitivities(timing.full, grid, on_grid, check.paths(on_grid), check.functionals.starts, saved_steps)
        rest = max(remaining_share(assembly, own.term_shares(check.functionals)) for own in found)
        possible = possible_share(series, count) if count < TAIL_DECIDES_UP_TO else 0.0
        enough = max(rest, possible) <= timing.budget.series_tail or noises is not None
        if enough or 2 * count > MOST_TERMS or _TERM_BYTES * count * assembly.mass.nnz > available_bytes():
            return rest
        timing.use_terms(2 * count)
