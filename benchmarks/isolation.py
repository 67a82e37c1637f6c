"""Measurements in new processes, so that each has its own peak memory, and the threads that it asks for."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from unittest.mock import patch

ONE_THREAD = {"FECHAOS_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


def isolated(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


@contextmanager
def single_threaded_pool():
    """A process for each core, for work that is measured in CPU seconds."""
    with patch.dict(os.environ, ONE_THREAD), ProcessPoolExecutor(None, multiprocessing.get_context("spawn")) as pool:
        yield pool
