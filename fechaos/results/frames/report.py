"""What a run was and how well it went, in plain values that can be saved."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class MeasuredErrors:
    """The errors by cause. Each has a value for every saved time, 0 first, or is None if it was not measured."""

    truncation: Sequence[float] | None = None  # root-mean-square, over the root of the total variance
    grid_variance: Sequence[float] | None = None  # the time grid's relative error in the variance
    grid_mean: Sequence[float] | None = None  # the time grid's error in the mean, over the mean's range


@dataclass(frozen=True)
class Report:
    """The settings and findings of one run."""

    scheme: str
    time_basis: str
    terms: int | None  # in the problem; None for a series
    noise_names: Sequence[str]  # one for each kept term
    rank: int | None = None  # of the subspace; None on the full mesh
    tol: float | None = None
    errors: MeasuredErrors = MeasuredErrors()
    notes: Sequence[str] = ()  # lines to print
    gaussian: bool = False  # whether the equation's own solution is Gaussian, and not just its truncation
    method: str | None = None  # as the plan names it; older files have none
