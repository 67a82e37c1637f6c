"""Opens a saved solution."""

import os
from collections.abc import Callable

from fechaos.io.hdf5.store import Store, open_store
from fechaos.results.marched import MarchedSolution, read_march
from fechaos.results.moments import MomentSolution, read_moments
from fechaos.results.solution import Solution, read_solution
from fechaos.results.stationary import StationarySolution, read_stationary
from fechaos.results.storage.fields import read_fields
from fechaos.results.storage.migrations import migrated
from fechaos.support.errors import MeshError

_READERS: dict[str, Callable[[Store], Solution | MarchedSolution | MomentSolution | StationarySolution]] = {
    "expansion": read_solution,
    "fields": read_fields,
    "march": read_march,
    "moments": read_moments,
    "stationary": read_stationary,
}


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
    with open_store(path) as store:
        kind = store.description["kind"]
        if kind not in _READERS:
            raise MeshError(f"Cannot load {path}: it holds a newer kind of solution, {kind!r}. Upgrade fechaos.")
        return _READERS[kind](migrated(store))
