"""Whether a subspace is wanted, and up to which rank it pays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fechaos.linalg import costs
from fechaos.stepping.operators import Operators
from fechaos.support.checks import number_between
from fechaos.support.errors import InputError
from fechaos.support.ram import available_bytes

DEFAULT_TOLERANCE = 1e-3
LEAST_RANK = 8  # assumed when asking whether a run can fit at all
_MOST_RANK = 1500  # Beyond this a dense step costs more than a sparse one on any mesh that fits in memory.
_BYTES_A_VECTOR = 48  # for each unknown: two or three stored snapshots, and three copies while projecting
_QUICK_SECONDS = 0.2  # A run on the full mesh that is quicker than this is left alone.
_SEARCH_COLUMNS = 192  # The search steps about so many columns itself.
_PROJECTION_PRODUCTS = 40  # Making a basis costs as much as projecting so many matrices.
_RANK_DECREMENT = 0.9


@dataclass(frozen=True)
class Reduction:
    """What the argument `reduce` asks for."""

    allowed: bool
    forced: bool
    tolerance: float

    @classmethod
    def of(cls, reduce: Any, loosest: float = 1.0) -> "Reduction":
        """The `loosest` tolerance is that which the run's own allows."""
        if isinstance(reduce, bool | np.bool_):
            return cls(bool(reduce), bool(reduce), min(DEFAULT_TOLERANCE, loosest))
        if isinstance(reduce, str) or reduce is None:
            if reduce != "auto":
                raise InputError(f"reduce must be 'auto', False, or a tolerance between 0 and 1; got {reduce!r}.")
            return cls(True, False, min(DEFAULT_TOLERANCE, loosest))
        return cls(True, True, min(number_between("reduce", reduce, 0.0, 1.0), loosest))


@dataclass(frozen=True)
class Workload:
    """The vectors that a run takes over so many `steps`: chaos coefficients, and probes, which feel every B_l."""

    steps: float
    coefficients: float
    probes: float = 0.0
    fits: bool = True  # on the full mesh

    def seconds(self, operators: Operators, rank: int | None = None) -> float:
        """By the cost model: with these operators, or in a subspace of theirs with its projection."""
        noise = operators.noise.parts
        column = operators.space.column_seconds if rank is None else costs.dense_step_seconds(rank)
        entries = noise.entries.size if rank is None else noise.count * rank**2
        stepping = (self.coefficients + self.probes) * column + self.probes * entries * costs.FLOP_SECONDS
        matrices = noise.count + operators.drift.parts.count + _PROJECTION_PRODUCTS
        return self.steps * stepping + 2 * matrices * operators.size * (rank or 0) ** 2 * costs.FLOP_SECONDS


def largest_rank(operators: Operators, reduction: Reduction, workload: Workload, search_steps: int) -> int:
    """The largest rank that fits and at least halves the time; 0 where no subspace is worth looking for."""
    if not reduction.allowed or not operators.is_random:
        return 0
    room = max(available_bytes() - operators.space.factor_bytes / 2, 0.0)  # beside one symmetric LU
    rank = int(min(operators.size, _MOST_RANK, room / (_BYTES_A_VECTOR * operators.size)))
    if reduction.forced or not workload.fits:
        return rank
    full = workload.seconds(operators)
    columns = (workload.coefficients + workload.probes) * workload.steps / search_steps
    if full < _QUICK_SECONDS or columns < _SEARCH_COLUMNS:
        return 0
    while rank > 0 and (rank > operators.size / 2 or workload.seconds(operators, rank) > full / 2):
        rank = int(_RANK_DECREMENT * rank)
    return rank
