"""How much memory the parts of a run take."""


def index_set_bytes(count: float, degree: int) -> float:
    """An index set with its edges, at the peak of building them."""
    return count * (100.0 + 120.0 * degree)


def stepping_bytes(count: float, parents: float, size: int, frames: int) -> float:
    """The saved coefficients, the parents at the middle of a step, and their products."""
    return 8.0 * size * (count * (frames + 0.2) + parents + 512)
