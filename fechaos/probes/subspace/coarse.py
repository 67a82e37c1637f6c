"""The leading part of a subspace, for the high degrees, which hold a small share of the variance.

Dense work goes as the square of the rank, and half the vectors or fewer most often hold the solution to a few per cent.
"""

import math
from dataclasses import dataclass

import numpy as np

from fechaos.discrete.run import Run
from fechaos.probes.subspace.survey_sweep import Witnesses
from fechaos.stepping.operators import Operators
from fechaos.support.types import Array

_FRACTIONS = (0.25, 0.35, 0.5)  # of the rank. Each costs twice the one before, and a larger one would save little.


@dataclass(frozen=True)
class Coarse:
    """A row of its coordinates, times `lift`, gives those in the subspace that it is a part of."""

    operators: Operators
    lift: Array


def find_coarse(ordered: Operators, fine: Operators, run: Run, witnesses: Witnesses) -> Coarse | None:
    """The first few of the `ordered` vectors, which span `fine`, that hold each witness's fluctuation roughly."""

    def fluctuations(operators: Operators) -> Array:
        values = np.array(witnesses.stepped(operators))
        return np.pad(values[:, :, 1:] - values[:, :, :1], ((0, 0), (0, fine.size - operators.size), (0, 0)))

    if not len(fine.acting) or run.has_derivatives or fine.space.component_count > 1:
        return None  # Derivatives pass variance through fast modes, and a norm would not notice a weak component.
    wanted = fluctuations(ordered)
    allowed = run.budget.coarse_subspace * np.linalg.norm(wanted, axis=1)
    for fraction in _FRACTIONS:
        coarse = ordered.leading(math.ceil(fraction * fine.size))
        with np.errstate(over="ignore", invalid="ignore"):
            if np.all(np.linalg.norm(fluctuations(coarse) - wanted, axis=1) <= allowed):
                coarse = coarse.diagonalised(run.survey.times[-1])
                assert coarse.vectors is not None
                assert fine.vectors is not None
                return Coarse(coarse, run.discretisation.space.mass_times(coarse.vectors).T @ fine.vectors)
    return None
