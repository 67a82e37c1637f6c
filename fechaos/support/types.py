"""The types that all packages share."""

from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
Index = tuple[tuple[int, int], ...]  # a characteristic set: sorted pairs (term, mode)
