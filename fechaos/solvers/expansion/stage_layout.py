"""Which stages a solve with `tol` has, with their checked grids, their bases and the variables that they need.

By default every saved time is a stage of its own. A user's grid, cosines and `Expansion` data make one stage of all.
"""

import numpy as np

from fechaos.discrete.dominance import Dominance
from fechaos.discrete.mean import Mean
from fechaos.discrete.run import Run
from fechaos.discrete.time_bases import TimeBases
from fechaos.probes.grids.check_choice import check_for
from fechaos.probes.grids.grid_check import CheckedGrid
from fechaos.probes.grids.run_grids import GridErrors, RunGrids
from fechaos.probes.ranking import VariableRanking
from fechaos.probes.sampling import data_variables
from fechaos.probes.sensitivity import sensitivities
from fechaos.probes.subspace.coarse import Coarse
from fechaos.solvers.expansion.stages import Stage
from fechaos.solvers.settings import Settings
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
    settings: Settings, run: Run, mean: Mean, operators: Operators, coarse: Coarse | None
) -> tuple[list[Stage], VariableRanking, GridErrors]:
    """The stages with their bases, the variables that they need, and the errors of their grids."""
    dominance = Dominance.of(run, mean.values)
    # A coarse subspace lacks the fast modes that an additive noise excites, and the small region of a weak noise.
    coarse_alone = not run.has_additive and not dominance.hidden.any()
    check = check_for(run, operators, coarse=None if coarse is None else coarse.operators, coarse_alone=coarse_alone)
    grids = RunGrids(run, mean, operators, check)
    leading = leading_modes(operators)
    modes = settings.modes or max(MOST_MODES, leading)
    ranking = VariableRanking(operators, check.functionals, dominance, settings.budget, modes)
    if settings.grid is not None or leading or settings.time_basis == "cosine":
        stage, errors = _one_stage(settings, grids, ranking, _ranked(list(range(settings.frames))))
        return [stage], ranking, errors
    landmarks = run.landmarks()
    ranked = _ranked(landmarks)
    errors = grids.no_errors()
    stages: dict[int, Stage] = {}

    def add_checked(position: int, checked: CheckedGrid) -> None:
        errors.record(position, checked, checked.error)
        steps = len(checked.grid)
        bases = TimeBases(checked.noises, settings.time_basis)
        count = min(steps, modes if position in ranked or settings.time_basis != "auto" else _USUAL_MODES)
        laws = ranking.add(checked.sensitivity, bases, checked.relevance, count)
        relevance = checked.relevance[None, : check.functionals.components]
        stages[position] = Stage(checked.grid, [position], np.array([steps]), bases, relevance, laws)

    first_degree = check.without_noise()
    earlier: tuple[int, CheckedGrid] | None = None
    for last, after in zip(landmarks, grids.one_for_each(landmarks), strict=True):
        add_checked(last, after)
        first, before = earlier or (last, after)
        neighbours = stages[first], stages[last]
        for position in range(first + 1, last):
            design, halvings = grids.between(position, before, after)
            if any(stage.bases.has_adapted or not stage.relevance.all() for stage in neighbours):
                add_checked(position, first_degree.refined(design, run.aim, least_halvings=halvings))
            else:
                grid = design.grid.split(2**halvings)
                bases = TimeBases(run.noises_on(grid.times), settings.time_basis)
                stages[position] = Stage(grid, [position], np.array([len(grid)]), bases, neighbours[1].relevance)
                stages[position].between = neighbours
            if not errors.faded[position]:
                errors.variance[position] = max(errors.variance[position], before.error, after.error)
        earlier = last, after
    return [stages[position] for position in range(settings.frames)], ranking, errors


def _ranked(positions: list[int]) -> set[int]:
    return {positions[place] for place in np.linspace(0, len(positions) - 1, _RANKED_TIMES).astype(int)}


def _one_stage(
    settings: Settings, grids: RunGrids, ranking: VariableRanking, ranked: set[int]
) -> tuple[Stage, GridErrors]:
    run, check, operators = grids.run, grids.check, grids.check.operators
    leading = leading_modes(operators)
    grid, errors = grids.for_whole_run(max(leading, _COSINE_MODES if settings.time_basis == "cosine" else 1))
    noises = run.noises_on(grid.times)
    bases = TimeBases(noises, settings.time_basis, leading)
    saved_steps = grid.steps_before(run.times[1:])
    relevance = np.ones((settings.frames, len(check.functionals.groups)))
    for position, checked in errors.checked.items():
        relevance[position] = checked.relevance
    relevance[errors.faded] = 0.0
    laws = []
    found = sensitivities(operators, grid, noises, check.paths(noises), check.functionals.starts, saved_steps)
    settings.progress.stage("Ranking the variables", settings.frames)
    for position, sensitivity in enumerate(found):
        count = len(grid) if position in ranked or not bases.may_adapt else _USUAL_MODES
        at_time = ranking.add(sensitivity, bases, relevance[position], min(count, len(grid)))
        laws += at_time if position in np.linspace(0, settings.frames - 1, _LAW_TIMES).astype(int) else []
        settings.progress.tick()
    positions = list(range(settings.frames))
    return Stage(grid, positions, saved_steps, bases, relevance[:, : check.functionals.components], laws), errors
