"""How much memory the parts of a run take."""

from fechaos.stepping.coupling import SHARED_FRACTION

_INDEX_BYTES = 100.0  # its key, its place among the sorted keys, its stem and its energy
_EDGE_BYTES = 120.0  # for each of its parents: the edge, in the copies that making the panels needs
_SETTLING_COPIES = 4  # of the state, while a step with the ordinary product is repeated
_SCRATCH_COLUMNS = 512  # the threads' panels, and the probes


def index_set_bytes(count: float, degree: int) -> float:
    """An index set with its edges, at the peak of building them."""
    return count * (_INDEX_BYTES + _EDGE_BYTES * degree)


def stepping_bytes(count: float, parents: float, size: int, frames: int, ordinary: bool) -> float:
    """The saved coefficients, the parents at the middle of a step, and their products."""
    copies = frames + SHARED_FRACTION + (_SETTLING_COPIES if ordinary else 0)
    return 8.0 * size * (count * copies + parents + _SCRATCH_COLUMNS)
