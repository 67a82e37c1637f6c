"""Which stages a solve with `tol` has, with their checked grids, their bases and the variables that they need.

By default every saved time is a stage of its own. A user's grid, cosines and `Expansion` data make one stage of all.
"""

import numpy as np

from fechaos.discrete.time_bases import TimeBases
from fechaos.probes.grids.grid_check import CheckedGrid, GridCheck
from fechaos.probes.grids.run_grids import GridErrors, design_between, is_faded, own_grids
from fechaos.probes.grids.timing import Timing
from fechaos.probes.ranking import VariableRanking
from fechaos.probes.sampling import data_variables
from fechaos.probes.sensitivity import sensitivities
from fechaos.probes.subspace.coarse import Coarse
from fechaos.solvers.expansion.settings import Settings
from fechaos.solvers.expansion.stages import Stage
from fechaos.solvers.expansion.whole_run import whole_run_grid
from fechaos.stepping.operators import Operators

MOST_MODES = 256  # of one noise. Their Gram–Schmidt is cubic, and a set that needs more has too many pairs of them.
_RANKED_TIMES = 64  # saved times at which all those modes are ranked, at 20 ms each
_LAW_TIMES = 3  # of one stage whose laws its probes take turns with
_USUAL_MODES = 24  # are ranked at the others: with a basis for each saved time, later modes matter alike at all
_COSINE_MODES = 64  # for which a grid is made. More gain little, since cosines converge so slowly.


def leading_modes(operators: Operators) -> int:
    """How many modes `Expansion` data refer to."""
    variables = data_variables(operators)
    return int(variables.modes.max(initial=-1, where=~variables.of_start)) + 1


def make_stages(
    settings: Settings, timing: Timing, operators: Operators, coarse: Coarse | None
) -> tuple[list[Stage], VariableRanking, GridErrors]:
    """The stages with their bases, the variables that they need, and the errors of their grids."""
    check = timing.check(operators, coarse=None if coarse is None else coarse.operators)
    leading = leading_modes(operators)
    modes = settings.modes or max(MOST_MODES, leading)
    ranking = VariableRanking(operators, check.functionals, timing.dominance, settings.budget, modes)
    if settings.grid is not None or leading or settings.time_basis == "cosine":
        stage, errors = _one_stage(settings, timing, check, ranking, _ranked(list(range(settings.frames))))
        return [stage], ranking, errors
    landmarks = timing.landmarks()
    ranked = _ranked(landmarks)
    errors = GridErrors(np.zeros(settings.frames), timing.chosen_mean.errors, np.zeros(settings.frames, bool))
    stages: dict[int, Stage] = {}

    def add_checked(position: int, checked: CheckedGrid) -> None:
        errors.variance[position] = checked.error
        errors.faded[position] = is_faded(checked)
        steps = len(checked.grid)
        bases = TimeBases(checked.noises, settings.time_basis)
        count = min(steps, modes if position in ranked or settings.time_basis != "auto" else _USUAL_MODES)
        laws = ranking.add(checked.sensitivity, bases, checked.relevance, count)
        relevance = checked.relevance[None, : check.functionals.components]
        stages[position] = Stage(checked.grid, [position], np.array([steps]), bases, relevance, laws)

    first_degree = check.without_noise()
    earlier: tuple[int, CheckedGrid] | None = None
    for last, after in zip(landmarks, own_grids(timing, check, landmarks), strict=True):
        add_checked(last, after)
        first, before = earlier or (last, after)
        neighbours = stages[first], stages[last]
        for position in range(first + 1, last):
            t = timing.times[position + 1]
            design, halvings = design_between(timing, t, before, after)
            if any(stage.bases.has_adapted or not stage.relevance.all() for stage in neighbours):
                add_checked(position, first_degree.refined(design, timing.aim, least_halvings=halvings))
            else:
                grid = design.grid.split(2**halvings)
                bases = TimeBases(timing.noises_on(grid.times), settings.time_basis)
                stages[position] = Stage(grid, [position], np.array([len(grid)]), bases, neighbours[1].relevance)
                stages[position].between = neighbours
            if not errors.faded[position]:
                errors.variance[position] = max(errors.variance[position], before.error, after.error)
        earlier = last, after
    return [stages[position] for position in range(settings.frames)], ranking, errors


def _ranked(positions: list[int]) -> set[int]:
    return {positions[place] for place in np.linspace(0, len(positions) - 1, _RANKED_TIMES).astype(int)}


def _one_stage(
    settings: Settings, timing: Timing, check: GridCheck, ranking: VariableRanking, ranked: set[int]
) -> tuple[Stage, GridErrors]:
    operators = check.operators
    leading = leading_modes(operators)
    grid, errors = whole_run_grid(timing, check, max(leading, _COSINE_MODES if settings.time_basis == "cosine" else 1))
    noises = timing.noises_on(grid.times)
    bases = TimeBases(noises, settings.time_basis, leading)
    saved_steps = grid.steps_before(timing.times[1:])
    relevance = np.ones((settings.frames, len(check.functionals.groups)))
    for position, checked in errors.checked.items():
        relevance[position] = checked.relevance
    relevance[errors.faded] = 0.0
    laws = []
    found = sensitivities(operators, grid, noises, check.paths(noises), check.functionals.starts, saved_steps)
    settings.progress.stage("Ranking the variables", settings.frames)
    for position, sensitivity in enumerate(found):
        count = len(grid) if position in ranked or not bases.may_adapt else _USUAL_MODES
        own = ranking.add(sensitivity, bases, relevance[position], min(count, len(grid)))
        laws += own if position in np.linspace(0, settings.frames - 1, _LAW_TIMES).astype(int) else []
        settings.progress.tick()
    positions = list(range(settings.frames))
    return Stage(grid, positions, saved_steps, bases, relevance[:, : check.functionals.components], laws), errors
