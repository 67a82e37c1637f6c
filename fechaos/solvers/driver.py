"""What `solve` and `march` share: plan, solve for the plain terms, add the fields, and report."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from fechaos.discrete.causes import naming_the_cause
from fechaos.discrete.discretisation import Discretisation
from fechaos.fem.problem import Problem
from fechaos.probes.split import Split, split_problem
from fechaos.results.frames.report import MeasuredErrors, Report
from fechaos.results.models.fields import NoiseFields
from fechaos.results.models.source import Source
from fechaos.results.statistics.summary import node_line
from fechaos.solvers.findings import Solved
from fechaos.solvers.noise_fields.parts import FieldSolvers
from fechaos.solvers.settings import Settings
from fechaos.support.errors import warn_accuracy
from fechaos.support.threads import Threads

SomeSettings = TypeVar("SomeSettings", bound=Settings)


def solved_source(problem: Problem, settings: SomeSettings, method: Callable[[SomeSettings, Split], Solved]) -> Source:
    """The `method` solves for the plain terms. This also raises the run's warnings."""
    stated = settings.discretisation
    with Threads(), settings.progress as bar, naming_the_cause(stated.assembly, stated.t_end):
        split = split_problem(stated, settings)
        field_solvers = FieldSolvers(split)  # It refuses what would cost too much, before any work is done.
        noises = None if split.plan.routes else settings.noises  # With fields, the other terms are already left out.
        solved = method(replace(settings, discretisation=split.chaos, start=split.start, noises=noises), split)
        findings, fields = solved.findings, None
        if split.start is not None:
            findings.add_cut(split.start.total, split.start.at_nodes)
            findings.warnings += split.start.warnings(stated.times, settings.budget)
        if split.plan.routes:
            fields = field_solvers.solve(solved, problem.triple, bar)
    if stated.assembly.has_fields and len(split.terms) != stated.assembly.term_count:
        findings.notes.append("the terms that were left out are not covered")
    for message in findings.warnings:
        warn_accuracy(message)
    return Source(problem.basis, _report(stated, split, solved, fields), solved.model, fields)


def _report(stated: Discretisation, split: Split, solved: Solved, fields: NoiseFields | None) -> Report:
    findings = solved.findings
    held = np.searchsorted(stated.times, solved.model.times)  # A march that exports holds only the last saved time.
    terms = split.terms if fields is not None else stated.assembly.first_terms(solved.noises)
    is_reduced = solved.operators.vectors is not None and not (fields is not None and fields.parts)
    at_nodes = [] if findings.at_nodes is None else [node_line(findings.at_nodes, stated.times)]
    return Report(
        scheme=stated.scheme,
        time_basis=solved.time_basis,
        terms=stated.assembly.term_count,
        noise_names=[term.name for term in terms],
        rank=solved.operators.size if is_reduced else None,
        tol=split.call.tol,
        errors=MeasuredErrors(
            None if findings.truncation is None else np.sqrt(findings.truncation[held]).tolist(),
            findings.grid_variance[held].tolist(),
            findings.grid_mean[held].tolist(),
        ),
        notes=[*at_nodes, *findings.notes, *findings.warnings],
        gaussian=solved.run.is_gaussian and not split.plan.is_closed,
        method=str(split.plan),
    )
