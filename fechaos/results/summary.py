"""The lines that `print(solution)` shows."""

from collections.abc import Sequence

import numpy as np
import skfem

from fechaos.results.arguments import listed_times
from fechaos.results.report import Report
from fechaos.support.types import Array

LISTED_NOISES = 8


def opening_lines(basis: skfem.CellBasis, times: Array, steps: int | None, report: Report) -> list[str]:
    """The sizes in space and time, and the noises kept."""
    space = "the full mesh" if report.rank is None else f"a subspace of rank {report.rank}"
    terms = "an infinite series" if report.terms is None else f"{report.terms:,}"
    stepping = report.scheme if steps is None else f"{steps:,} steps ({report.scheme})"
    return [
        "fechaos solution",
        f"  space: {basis.N:,} degrees of freedom on {basis.nelems:,} cells ({type(basis.elem).__name__}), "
        f"solved on {space}",
        f"  time: {stepping}, saved at t = {listed_times(times, 10)}",
        f"  noises: {len(report.noise_names):,} of {terms}",
    ]


def share_lines(by_degree: Array, by_noise: Array, names: Sequence[str]) -> list[str]:
    """How the variance splits, given what each degree from 1 holds, and what each noise holds alone."""
    total = by_degree.sum()
    if not total > 0:
        return []
    strongest = np.argsort(-by_noise, kind="stable")
    noises = [(f"{term}: {names[term]}", by_noise[term]) for term in sorted(strongest[:LISTED_NOISES])]
    if len(by_noise) > LISTED_NOISES:
        noises.append((f"{len(by_noise) - LISTED_NOISES:,} others", by_noise[strongest[LISTED_NOISES:]].sum()))
    if total - by_noise.sum() > 1e-12 * total:
        noises.append(("interactions", total - by_noise.sum()))
    return [
        "  variance by degree:",
        *(f"    {_percent(held / total):>10}  degree {degree}" for degree, held in enumerate(by_degree, 1)),
        "  variance by noise:",
        *(f"    {_percent(held / total):>10}  {name}" for name, held in noises),
    ]


def closing_lines(times: Array, report: Report) -> list[str]:
    """The measured error, and the run's notes."""
    if report.errors is None:
        lines = ["  truncation error: not measured"]
    else:
        worst = int(np.argmax(report.errors))
        asked = "" if report.tol is None else f"; tol = {report.tol:g}"
        lines = [
            f"  measured truncation error: {_percent(report.errors[worst])} at worst (t = {times[worst]:g}{asked})",
            "    This covers neither the mesh nor the time step: refine each and compare.",
        ]
    return lines + [f"  {note}" for note in report.notes]


def _percent(share: float) -> str:
    return f"{100 * share:.2f} %" if share >= 1e-3 or share == 0 else f"{100 * share:.2g} %"
