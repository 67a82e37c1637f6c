"""What a run was and how well it went, in plain values that can be saved."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Report:
    """The settings and findings of one run."""

    scheme: str
    time_basis: str
    terms: int | None  # in the problem; None for a series
    noise_names: Sequence[str]  # one for each kept term
    rank: int | None = None  # of the subspace; None on the full mesh
    tol: float | None = None
    errors: Sequence[float] | None = None  # the relative error measured at each saved time
    notes: Sequence[str] = ()  # lines to print
