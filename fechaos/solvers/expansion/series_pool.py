"""How many terms of a series `tol` must assemble to choose from."""

from functools import partial

import numpy as np

from fechaos.discrete.series import MOST_TERMS, TAIL_DECIDES_UP_TO, possible_share, remaining_share
from fechaos.fem.assembly import Assembly
from fechaos.fem.data.fields import Field, Kind
from fechaos.fem.data.terms import Series
from fechaos.fem.histories.scan import ordinary_time
from fechaos.fem.integration.projection import Content
from fechaos.probes.grids.timing import Timing
from fechaos.probes.sensitivity import sensitivities
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.ram import available_bytes

_TERM_BYTES = 64  # for each entry of a term's matrix, with the next doubling and the copies that restricting it makes
_SAVED_TIMES = 3  # at which the importance of the terms is measured
_COMPARED_TERMS = 8  # at the end of the pool and at its middle. Sines and cosines, or components, may take turns.
_NOT_WEAKER = 0.8  # in mean square. Terms that fall like 1/l^0.16 or faster are below it.


def assemble_enough(timing: Timing, noises: int | None) -> float:
    """Double the terms of `timing` until the rest of a series is negligible. Returns the importance of that rest."""
    assembly = timing.discretisation.assembly
    series = assembly.terms
    if not isinstance(series, Series):
        return 0.0
    grid = timing.survey
    saved_steps = grid.steps_before(timing.surveyed)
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
            if noises is None:
                _warn_if_white(assembly, count, ordinary_time(float(timing.times[-1])))
            return rest
        timing.use_terms(2 * count)


def _warn_if_white(assembly: Assembly, count: int, t: float) -> None:
    """Warn if the terms are finer than the mesh and still not weakening, so that the mesh is what ends the series."""
    terms = assembly.first_terms(count)

    def contents(end: int) -> list[Content]:
        found = []
        for term in terms[end - _COMPARED_TERMS : end]:
            for value in (term.term.additive, term.term.multiplier):
                try:
                    field = Field("term", value, Kind.data(assembly.builder.cells.components))
                except InputError:  # absent, or a form or an Expansion
                    continue
                found.append(assembly.builder.projector.content(partial(field.at, t=t)))
        return found

    last = sum(content.mean_square for content in contents(count) if not content.is_resolved)
    if last > 0 and last >= _NOT_WEAKER * sum(content.mean_square for content in contents(count // 2)):
        warn_accuracy(
            f"By term {count - 1} the fields of this Series are finer than the mesh, and no weaker than before. They "
            "are projected onto the mesh, so what they add on finer scales is missing: refine it to see how much. If "
            'the series stands for noise that is white in space, the one term fechaos.Term(noise, space="white", ...) '
            "gives that far sooner."
        )
