"""The results of `solve` and `march`, as users hold them."""

import numpy as np

from fechaos.results.base import BaseSolution
from fechaos.results.models.expansion import ExpansionModel
from fechaos.results.models.windows import MarchModel
from fechaos.support.types import Array


class Solution(BaseSolution):
    """The solution of a stochastic PDE, with its statistics. `t` is a saved time, by default the last.

    Fields are arrays over all degrees of freedom of `basis`. `solve` and `load_solution` make these objects.

    Examples:
        >>> import skfem, fechaos as fc
        >>> rod = skfem.MeshLine().refined(2)
        >>> problem = fc.Problem(rod, initial=1.0, terms=fc.Term(fc.White(), multiplier=0.2))
        >>> solution = fc.solve(problem, t_end=1.0, times=[0.5, 1.0])
        >>> solution.std(0.5).shape, solution.sample(3).shape, solution.sobol().shape
        ((5,), (3, 5), (1, 5))
    """

    @property
    def step_times(self) -> Array:
        """The times between which the chaos was stepped: the union of the grids of all saved times."""
        assert isinstance(self._source.model, ExpansionModel)
        return self._source.model.time_modes.step_times


class MarchedSolution(BaseSolution):
    """The statistics of `Solution`, less `indices`, `coefficient` and `sobol`, which need one global expansion.

    Moments were computed without sampling. Samples, quantiles and exceedance step paths through all windows.

    Examples:
        >>> import skfem, fechaos as fc
        >>> problem = fc.Problem(skfem.MeshLine(), reaction=-0.5, terms=fc.Term(fc.White(), additive=1.0))
        >>> print(f"{fc.march(problem, t_end=10.0).total_variance():.1f}")
        1.0
    """

    @property
    def step_times(self) -> Array:
        """The times between which the windows were stepped."""
        assert isinstance(self._source.model, MarchModel)
        return np.array(self._source.model.stepped.system.steps.grid)


class MomentSolution(BaseSolution):
    """The result of `solve(..., keep="moments")`: every statistic that needs neither coefficients nor samples.

    Examples:
        >>> import skfem, fechaos as fc
        >>> problem = fc.Problem(skfem.MeshLine(), terms=fc.Term(fc.White(), additive=2.0))
        >>> print(f"{fc.solve(problem, t_end=1.0, keep='moments').total_variance():.1f}")
        4.0
    """
