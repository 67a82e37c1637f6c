"""The lines that `print(solution)` shows."""

import re
from collections.abc import Sequence

import numpy as np
import skfem

from fechaos.results.frames.arguments import listed_times
from fechaos.results.frames.report import Report
from fechaos.support.types import Array

LISTED_NOISES = 8  # more would push the errors off the screen
_LISTED_TIMES = 10  # as many as fit on a line
_ROUNDING = 1e-12  # of the variance: what summing it in two orders leaves


def opening_lines(basis: skfem.CellBasis, times: Array, steps: Sequence[int], report: Report) -> list[str]:
    """The sizes in space and time, and the noises kept. `steps` has a count for each time grid that is known."""
    space = "the full mesh" if report.rank is None else f"a subspace of rank {report.rank}"
    terms = "an infinite series" if report.terms is None else f"{report.terms:,}"
    stepping = f"{_step_counts(steps)} ({report.scheme})" if steps else report.scheme
    return [
        "fechaos solution",
        f"  space: {basis.N:,} degrees of freedom on {basis.nelems:,} cells ({type(basis.elem).__name__}), "
        f"solved on {space}",
        f"  time: {stepping}, saved at t = {listed_times(times, _LISTED_TIMES)}",
        f"  noises: {len(report.noise_names):,} of {terms}",
    ]


def share_lines(by_degree: Array, by_noise: Array, names: Sequence[str]) -> list[str]:
    """How the variance splits, given what each degree from 1 holds, and what each noise holds alone."""
    total = by_degree.sum()
    if not 0 < total < np.inf:
        return []
    return [
        "  variance by degree:",
        *(f"    {_percent(held / total):>10}  degree {degree}" for degree, held in enumerate(by_degree, 1)),
        *noise_share_lines(total, by_noise, names),
    ]


def noise_share_lines(total: float, by_noise: Array, names: Sequence[str]) -> list[str]:
    """How the `total` variance splits, given what each noise holds alone."""
    if not 0 < total < np.inf:
        return []
    strongest = np.argsort(-by_noise, kind="stable")
    noises = [(f"{term}: {_rounded(names[term])}", by_noise[term]) for term in sorted(strongest[:LISTED_NOISES])]
    if len(by_noise) > LISTED_NOISES:
        noises.append((f"{len(by_noise) - LISTED_NOISES:,} others", by_noise[strongest[LISTED_NOISES:]].sum()))
    if total - by_noise.sum() > _ROUNDING * total:
        noises.append(("interactions", total - by_noise.sum()))
    return ["  variance by noise:", *(f"    {_percent(held / total):>10}  {name}" for name, held in noises)]


def closing_lines(times: Array, report: Report, variance: float, *, truncation_in_notes: bool = False) -> list[str]:
    """The measured errors by cause, and the run's notes. `variance` is the total at the last time."""
    errors = report.errors
    if not np.isfinite(variance):
        return ["  errors: unknown, because the variance overflowed", *(f"  {note}" for note in report.notes)]
    lines = []
    if errors.truncation is not None:
        asked = "" if report.tol is None else f"; tol = {report.tol:g}"
        lines.append(f"  measured truncation error: {_worst(errors.truncation, times, asked)}")
    elif not truncation_in_notes:
        lines.append("  truncation error: not measured")
    for name, values in (("variance", errors.grid_variance), ("mean, over its range", errors.grid_mean)):
        if values is not None:
            lines.append(f"  measured time grid error in the {name}: {_worst(values, times)}")
    lines += [f"  {note}" for note in report.notes]
    if errors.grid_variance is None and errors.grid_mean is None:
        return [*lines, "    This covers neither the mesh nor the time step: refine each and compare."]
    return [*lines, "    This does not cover the mesh: refine it and compare."]


def node_line(errors: Sequence[float] | Array, times: Array) -> str:
    """For the fraction of its variance that the worst node lacks at each saved time."""
    return f"measured truncation error in the variance of a node: {_worst(errors, times)}"


def _step_counts(steps: Sequence[int]) -> str:
    if len(steps) == 1:
        return f"{steps[0]:,} steps"
    counts = f"{steps[0]:,}" if min(steps) == max(steps) else f"{min(steps):,} to {max(steps):,}"
    return f"{counts} steps for each saved time"


def _worst(errors: Sequence[float] | Array, times: Array, remark: str = "") -> str:
    sizes = np.abs(errors)
    worst = int(np.argmax(sizes))  # A NaN counts as the largest.
    if not np.isfinite(sizes[worst]):
        return f"unknown, because it overflowed (t = {times[worst]:g}{remark})"
    return f"{_percent(sizes[worst])} at worst (t = {times[worst]:g}{remark})"


def _percent(fraction: float) -> str:
    """Two decimals, or two digits where those would show next to nothing."""
    return f"{100 * fraction:.2f} %" if fraction >= 1e-3 or fraction == 0 else f"{100 * fraction:.2g} %"


def _rounded(name: str) -> str:
    """A noise's name with six digits in each number."""
    return re.sub(r"\d+\.\d{7,}(e[-+]\d+)?", lambda number: f"{float(number[0]):.6g}", name)
