"""Opens a saved solution."""

import os

from fechaos.results.models.expansion import ExpansionModel
from fechaos.results.models.settled import SettledModel
from fechaos.results.models.windows import MarchModel
from fechaos.results.solutions import MarchedSolution, MomentSolution, Solution
from fechaos.results.stationary import StationarySolution
from fechaos.results.storage.files import read_source


def load_solution(path: str | os.PathLike[str]) -> Solution | MarchedSolution | MomentSolution | StationarySolution:
    """The solution that `solution.save(path)` wrote. It needs neither the problem nor any of its functions.

    Raises `MeshError` for a file that is missing or damaged.

    Examples:
        >>> import skfem, fechaos as fc
        >>> noise = fc.Term(fc.White(), additive=2.0)
        >>> problem = fc.Problem(skfem.MeshLine().refined(2), reaction=-2.0, terms=[noise])
        >>> path = fc.stationary(problem).save("state.h5")
        >>> print(f"{fc.load_solution(path).at(0.5).std():.3f}")
        1.000
    """
    source = read_source(path)
    match source.model:
        case ExpansionModel():
            return Solution(source)
        case MarchModel():
            return MarchedSolution(source)
        case SettledModel():
            return StationarySolution(source)
    return MomentSolution(source)
