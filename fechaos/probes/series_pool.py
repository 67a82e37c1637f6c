"""How many terms of a series must be assembled to choose from."""

from functools import partial

import numpy as np

from fechaos.discrete.facts import TERM_BYTES
from fechaos.discrete.run import Run
from fechaos.discrete.series import MOST_TERMS, TAIL_DECIDES_UP_TO, possible_share, remaining_share
from fechaos.fem.assembly import Assembly
from fechaos.fem.data.fields import Field, Kind
from fechaos.fem.data.terms import Series
from fechaos.fem.histories.scan import ordinary_time
from fechaos.fem.integration.projection import Content
from fechaos.probes.grids.check_choice import check_for
from fechaos.probes.sensitivity import sensitivities
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.ram import available_bytes
from fechaos.support.types import Array

_SAVED_TIMES = 3  # at which the importance of the terms is measured
_COMPARED_TERMS = 8  # at the end of the pool and at its middle. Sines and cosines, or components, may take turns.
_NOT_WEAKER = 0.8  # in mean square. Terms that fall like 1/l^0.16 or faster are below it.


def with_enough_terms(run: Run, noises: int | None) -> tuple[Run, float, Array]:
    """Double the terms until the rest of a series is negligible, unless the user has set the `noises`.

    Also returns the importance of that rest, and of each term that was assembled.
    """
    assembly = run.discretisation.assembly
    series = assembly.terms
    if not isinstance(series, Series):
        return run, 0.0, np.ones(run.count)
    grid = run.survey
    saved_steps = grid.steps_before(run.surveyed)
    saved_steps = saved_steps[np.unique(np.linspace(0, len(saved_steps) - 1, _SAVED_TIMES).astype(int))]
    while True:
        count = run.count
        check = check_for(run, run.full)
        on_grid = run.noises_on(grid.times)
        found = sensitivities(run.full, grid, on_grid, check.paths(on_grid), check.functionals.starts, saved_steps)
        shares = [sensitivity.term_shares(check.functionals) for sensitivity in found]
        rest = max(remaining_share(assembly, at_time) for at_time in shares)
        possible = possible_share(series, count) if count < TAIL_DECIDES_UP_TO else 0.0
        enough = max(rest, possible) <= run.budget.series_tail or noises is not None
        if enough or 2 * count > MOST_TERMS or TERM_BYTES * count * assembly.mass.nnz > available_bytes():
            if noises is None:
                _warn_if_white(assembly, count, ordinary_time(float(run.times[-1])))
            return run, rest, np.max(shares, axis=0)
        run = run.with_terms(2 * count)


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
