"""The lines that `print(solution)` shows."""

import re
from collections.abc import Sequence

import numpy as np

from fechaos.results.frames.arguments import listed_times
from fechaos.results.frames.norms import Norms
from fechaos.results.models.expansion import ExpansionModel
from fechaos.results.models.settled import SettledModel
from fechaos.results.models.source import Source
from fechaos.results.models.windows import MarchModel
from fechaos.support.types import Array

_LISTED_NOISES = 8  # more would push the errors off the screen
_LISTED_TIMES, _LISTED_MEMORIES = 10, 16  # as many as fit on a line
_ROUNDING = 1e-12  # of the variance: what summing it in two orders leaves


def summary(source: Source, norms: Norms) -> str:
    model, report, basis = source.model, source.report, source.basis
    is_settled = isinstance(model, SettledModel)
    has_shares = isinstance(model, ExpansionModel | SettledModel) and not (source.fields and source.fields.is_closed)
    by_row = norms.of_rows(source.frames[-1] if has_shares else source.frames[-1].compact, "L2")
    space = "the full mesh" if report.rank is None else f"a subspace of rank {report.rank}"
    terms = "an infinite series" if report.terms is None else f"{report.terms:,}"
    lines = [
        *([] if report.method is None else [f"method: {report.method}"]),
        f"space: {basis.N:,} degrees of freedom on {basis.nelems:,} cells ({type(basis.elem).__name__}), "
        f"solved on {space}",
        *([] if is_settled else [f"time: {_steps(source)}, saved at t = {listed_times(source.times, _LISTED_TIMES)}"]),
        f"noises: {len(report.noise_names):,} of {terms}",
        *_chaos_lines(source),
        f"total variance{'' if is_settled else f' at t = {source.times[-1]:g}'}: {by_row.sum():.6g}",
    ]
    if has_shares and 0 < by_row.sum() < np.inf:
        by_noise = np.array([by_row[rows].sum() for rows in source.rows_by_noise(len(source.times) - 1, False)])
        lines += _degree_lines(source, by_row)
        lines += _noise_lines(by_row.sum(), by_noise, [*report.noise_names, "the random start"])
    lines += _error_lines(source, by_row.sum())
    return "\n  ".join(["fechaos stationary state" if is_settled else "fechaos solution", *lines])


def _steps(source: Source) -> str:
    """A noise field has grids of its own, which are not counted."""
    model, scheme = source.model, source.report.scheme
    if isinstance(model, MarchModel):
        return f"{len(model.stepped.system.steps.grid) - 1:,} steps ({scheme})"
    if not isinstance(model, ExpansionModel):
        return scheme
    steps = list({id(grid): len(grid) - 1 for grid in model.time_modes.grids}.values())
    counts = f"{steps[0]:,}" if min(steps) == max(steps) else f"{min(steps):,} to {max(steps):,}"
    return f"{counts} steps{' for each saved time' if len(steps) > 1 else ''} ({scheme})"


def _chaos_lines(source: Source) -> list[str]:
    model = source.model
    if source.fields is not None and not source.fields.owners:
        return []
    if isinstance(model, ExpansionModel):
        return [
            f"chaos: {len(model.indices):,} coefficients up to degree {model.indices.degrees.max()}, "
            f"in {len(model.indices.variables):,} variables ({source.report.time_basis} modes)"
        ]
    if not isinstance(model, MarchModel):
        return [] if isinstance(model, SettledModel) else ["chaos: moments only"]
    windows = model.stepped.windows
    memories = [str(memory.count) for memory in windows.memories[:_LISTED_MEMORIES]]
    memories += ["…"] * (len(windows.memories) > _LISTED_MEMORIES)
    return [
        f"chaos: {len(windows):,} windows of {len(windows.indices):,} coefficients up to degree "
        f"{windows.indices.degrees.max()}; memory variables by noise: {', '.join(memories) or 'none'}"
    ]


def _degree_lines(source: Source, by_row: Array) -> list[str]:
    if not isinstance(source.model, ExpansionModel) or source.fields is not None:
        return []
    degrees = source.model.indices.degrees
    shares = np.bincount(degrees[1 : len(by_row) + 1], by_row, minlength=degrees.max() + 1)[1:] / by_row.sum()
    return ["variance by degree:", *(f"  {_percent(share):>10}  degree {n}" for n, share in enumerate(shares, 1))]


def _noise_lines(total: float, by_noise: Array, names: Sequence[str]) -> list[str]:
    """How the `total` variance splits, given what each noise holds alone."""
    strongest = np.argsort(-by_noise, kind="stable")
    noises = [(f"{term}: {_rounded(names[term])}", by_noise[term]) for term in sorted(strongest[:_LISTED_NOISES])]
    if len(by_noise) > _LISTED_NOISES:
        noises.append((f"{len(by_noise) - _LISTED_NOISES:,} others", by_noise[strongest[_LISTED_NOISES:]].sum()))
    if total - by_noise.sum() > _ROUNDING * total:
        noises.append(("interactions", total - by_noise.sum()))
    return ["variance by noise:", *(f"  {_percent(held / total):>10}  {name}" for name, held in noises)]


def _error_lines(source: Source, variance: float) -> list[str]:
    """The measured errors by cause, and the run's notes. `variance` is the total at the last time."""
    times, report, errors = source.times, source.report, source.report.errors
    if not np.isfinite(variance):
        return ["errors: unknown, because the variance overflowed", *report.notes]
    lines = []
    if errors.truncation is not None:
        asked = "" if report.tol is None else f"; tol = {report.tol:g}"
        lines.append(f"measured truncation error: {_worst(errors.truncation, times, asked)}")
    elif not isinstance(source.model, MarchModel | SettledModel):  # Their notes give it.
        lines.append("truncation error: not measured")
    for name, values in (("variance", errors.grid_variance), ("mean, over its range", errors.grid_mean)):
        if values is not None:
            lines.append(f"measured time grid error in the {name}: {_worst(values, times)}")
    if len(times) > 1 and errors.grid_variance is None and errors.grid_mean is None:
        return [*lines, *report.notes, "  This covers neither the mesh nor the time step: refine each and compare."]
    return [*lines, *report.notes, "  This does not cover the mesh: refine it and compare."]


def node_line(errors: Sequence[float] | Array, times: Array) -> str:
    """For the fraction of its variance that the worst node lacks at each saved time."""
    return f"measured truncation error in the variance of a node: {_worst(errors, times)}"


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
