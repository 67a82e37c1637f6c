"""The independent random streams of the solvers. A check means something only if it shares no draws with the search."""

from enum import IntEnum


class Stream(IntEnum):
    """Each number is part of a seed, so changing it changes results within their sampling error."""

    SENSITIVITY_NOISE = 1
    SENSITIVITY_START = 2
    TRUNCATION = 3
    SUBSPACE = 4
    ESTIMATE = 6
    WINDOW_MODES = 7
    SLOWEST_RATE = 9
    NOISE_LOAD = 10
    RESIDUAL_SKETCH = 11
    RANDOM_START = 12
    SNAPSHOT_BINS = 13
    BUILDER_SIGNS = 14
    FOCUS = 15
    START_CUT = 16
    COUPLED_MODES = 17
    SERIES_CUT = 18
    FIELD_REST = 21
    FIELD_PATHS = 22
    FIELD_REMAINDER = 23
