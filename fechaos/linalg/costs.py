"""A fixed model of what work costs, in seconds on a machine of two cores.

Choices between the full mesh and a subspace follow this model and never a clock, so that they do not depend on how busy
the machine is. Only the ratios matter. `benchmarks/cost_model.py` measures them anew.
"""

FLOP_SECONDS = 3e-11  # one operation of a large matrix product
STEP_SECONDS = 5e-5  # Python's part of one solve in one step
SPARSE_FACTOR_COLUMNS = 50  # steps of one vector in a wide panel that an LU costs; more on large 3D meshes
THREAD_SECONDS = 5e-4  # Less work than this does not repay waking a second thread.


def sparse_step_seconds(size: int, factor_entries: int) -> float:
    """One step of one vector in a wide panel on the full mesh: the two sweeps, and the products around them."""
    return 1.5e-10 * factor_entries + 1.2e-8 * size


def dense_step_seconds(rank: int, diagonal: bool = False) -> float:
    """The same in a subspace: a product with the inverse unless all is `diagonal`, and the copies around it."""
    return (0.0 if diagonal else 1.2e-10 * rank**2) + 6e-9 * rank


def dense_factor_seconds(rank: int) -> float:
    """An inverse in a subspace."""
    return 1e-10 * rank**3 + 1e-8 * rank**2
