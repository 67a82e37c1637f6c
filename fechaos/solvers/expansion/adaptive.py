"""`solve` with a tolerance: a sparse index set, enlarged until its measured error passes at every saved time.

1. Assemble enough terms of a series, look for a subspace, and solve for the mean.
2. Give each saved time a checked grid and ranked variables, which make its stage.
3. Enlarge one index set until it passes over the whole domain (`domain_rounds`).
4. Enlarge it further until each node and flux passes (`gauge_rounds`).
5. Step the final set on every stage, and warn if it fell short.
"""

import math

import numpy as np

from fechaos.discrete.budget import RUNAWAY_ERROR
from fechaos.discrete.diagnostics import warn_about_problem
from fechaos.discrete.run import Run
from fechaos.discrete.series import least_terms
from fechaos.probes.grids.mean_grid import solve_mean
from fechaos.probes.ranking import VariableRanking
from fechaos.probes.series_pool import with_enough_terms
from fechaos.solvers.expansion import remedies
from fechaos.solvers.expansion.domain_rounds import hold_domain
from fechaos.solvers.expansion.examiner import FIRST_PROBES, PROBE_COLUMNS, Examiner
from fechaos.solvers.expansion.gauge_rounds import hold_gauges
from fechaos.solvers.expansion.model import model_of
from fechaos.solvers.expansion.selection import Limit, Selection
from fechaos.solvers.expansion.stage_layout import leading_modes, make_stages
from fechaos.solvers.expansion.stages import Stage, Trial
from fechaos.solvers.expansion.workspace import Workspace
from fechaos.solvers.findings import Findings, Solved
from fechaos.solvers.settings import Settings

MOST_DEGREE = 60  # Hermite polynomials of higher degree lose too many digits when sampled.
_CHECK_COLUMNS = 512  # real columns that the sensitivities and the check of the grid cost together


def solve_to_tolerance(settings: Settings) -> Solved:
    discretisation, asked = settings.discretisation, settings.noises
    count = least_terms(discretisation.assembly, asked or 0)
    warn_about_problem(discretisation, count if asked is None else asked, settings.grid)
    run = Run.of(discretisation, count, settings.budget, settings.grid, settings.progress)
    run, series_tail, _ = with_enough_terms(run, asked)
    terms = run.count if asked is None else asked
    workspace = Workspace(settings, run, _CHECK_COLUMNS + PROBE_COLUMNS * FIRST_PROBES)
    mean = solve_mean(run, workspace.subspace)

    stages, ranking, grid_errors = make_stages(settings, run, mean, workspace.operators, workspace.coarse)
    workspace.steps = sum(int(stage.saved_steps.sum()) for stage in stages)
    selection = _first_selection(settings, workspace, stages, ranking, terms)
    examiner = Examiner(settings, workspace, mean, stages, selection, series_tail)

    limit = hold_domain(examiner, selection, workspace)
    if not examiner.failing(math.inf):
        limit = hold_gauges(examiner, selection, workspace, terms)
        examiner.failing(math.inf, at_gauges=True)

    trials = examiner.final_trials()
    indices, operators = selection.chosen, workspace.operators
    if discretisation.assembly.term_count is None and asked is None:
        terms = max(indices.variables.term_count, 1)
    lacks_terms = series_tail > settings.budget.series_tail and asked is None
    remedy = remedies.for_series(run.count) if lacks_terms else remedies.for_truncation(settings, terms, limit)
    missing = np.concatenate([trial.missing for trial in trials])
    findings = Findings.of(run, missing, np.concatenate([trial.gauges.at_nodes for trial in trials]), grid_errors)
    findings.warnings += _warnings(settings, trials, terms, limit, remedy, lacks_terms)
    findings.warn_about_nodes(run, remedy)
    findings.warn_about_data(run, indices)
    basis = "cosine" if settings.time_basis == "cosine" else "legendre"
    basis = "adapted" if any(stage.bases.has_adapted for stage in stages) else basis
    return Solved(model_of(settings, operators, mean.values, trials, terms), findings, run, operators, terms, basis)


def _first_selection(
    settings: Settings, workspace: Workspace, stages: list[Stage], ranking: VariableRanking, terms: int
) -> Selection:
    """With the modes that the ranking requires of the first `terms`, if those fit."""
    modes = settings.modes or max(*(len(stage.grid) for stage in stages), leading_modes(workspace.operators))
    required = ranking.required[:terms]
    if required.sum() >= workspace.index_limit()[0]:
        required = np.zeros_like(required)
    degree = MOST_DEGREE if settings.degree is None else settings.degree
    return Selection(workspace.operators, ranking.importance[:terms, :modes], required, degree)


def _warnings(
    settings: Settings, trials: list[Trial], terms: int, limit: Limit | None, remedy: str, lacks_terms: bool
) -> list[str]:
    budget, count = settings.budget, len(trials[0].truncation.indices)
    errors = np.sqrt(np.concatenate([trial.missing for trial in trials]))
    bounds = np.sqrt(np.concatenate([trial.bound for trial in trials]))
    worst = int(bounds.argmax())
    where = f"at t = {settings.discretisation.times[worst + 1]:g}, with {count:,} coefficients"
    if errors[worst] > RUNAWAY_ERROR and count > 1 and not lacks_terms:
        return [
            f"tol={budget.tol:g} was not reached, and the error is unknown {where}: a few probes grew far beyond the "
            "expansion. The variance then rests on rare values of the noise, or does not exist. "
            + remedies.for_runaway(settings, terms)
        ]
    if bounds[worst] > budget.tol:
        return [
            f"tol={budget.tol:g} was not reached: the relative error is {errors[worst]:.3g} "
            f"(at most {bounds[worst]:.3g}) {where}. {remedy}"
        ]
    if limit is not Limit.NO_CANDIDATES and max(trial.bias for trial in trials) > 2 * budget.bias:
        return [
            f"With {count:,} coefficients, the mean or the variance still moves as more are added. "
            + remedies.for_bias(settings, terms)
        ]
    return []
