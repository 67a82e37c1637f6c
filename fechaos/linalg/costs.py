"""A fixed model of what work costs, in seconds on a machine of two cores.

Every choice that depends on cost follows this model and never a clock, so that it does not depend on how busy the
machine is. All rates are here. The limits in seconds that they are compared with, such as how long a check may take,
stand beside the code that they limit. `benchmarks/cost_model.py` measures the rates of stepping anew.
"""

FLOP_SECONDS = 3e-11  # one operation of a large matrix product
STEP_SECONDS = 5e-5  # Python's part of one solve in one step
LONE_COLUMN = 8  # times slower than a column of a wide panel
SPARSE_FACTOR_COLUMNS = 50  # steps of one vector in a wide panel that an LU costs; more on large 3D meshes
ENTRY_SECONDS = 2e-10  # one product in the load of a path
NORMAL_SECONDS = 1e-8  # drawing one normal value
SIGN_SECONDS = 5e-9  # drawing one random sign, with its part of a load
VECCHIA_SECONDS = 4e-8  # predicting one node of a random field from its neighbours
PAIR_SECONDS = 2e-8  # one pair of quadrature points of a correlated field, in a step of the second moment
THREAD_ENTRIES = 10**6  # of an LU, times the right-hand sides, from which a second thread pays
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


def function_seconds(values: int) -> float:
    """One call of a user's function on a whole field: the checks, and a formula with a sine or an exponential."""
    return 3e-5 + 1e-8 * values


def form_seconds(local_entries: float, points: int) -> float:
    """What scikit-fem takes to assemble a short integrand, with so many entries in a cell and points in all."""
    return 4e-5 + local_entries * (1.2e-5 + 1.5e-8 * points)
