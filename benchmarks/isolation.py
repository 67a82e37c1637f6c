"""Each measurement gets a new process, so that its peak memory is its own."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor


def isolated(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
