"""The thread pool, and its hold on BLAS."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info

from fechaos.support.errors import InputError
from fechaos.support.threads import Threads


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv("FECHAOS_THREADS", "3")


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["internal_api"] == "openblas"}


def test_items_run_at_once_and_come_back_in_order():
    barrier = threading.Barrier(3, timeout=20)
    with Threads() as threads:
        assert threads.map(lambda i: (barrier.wait(), i * i)[1], range(9)) == [i * i for i in range(9)]
        assert threads.map(abs, []) == []


def test_an_inner_map_stays_on_its_thread():
    def inner(_):
        with Threads() as threads:
            return set(threads.map(lambda _: threading.get_ident(), range(5))) == {threading.get_ident()}

    with Threads() as threads:
        assert all(threads.map(inner, range(6)))


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt, SystemExit])
@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_drops_the_rest(error, in_caller):
    caller, barrier, done = threading.get_ident(), threading.Barrier(3, timeout=20), []

    def work(item):
        if item < 3:
            barrier.wait()
        if (threading.get_ident() == caller) == in_caller:
            raise error
        Threads().map(lambda _: done.append(time.sleep(0.01)), range(300))

    with Threads() as threads:
        with pytest.raises(error):
            threads.map(work, range(6))
        assert len(done) < 300
        assert threads.map(abs, [-1, -2]) == [1, 2]


needs_threaded_blas = pytest.mark.skipif(max(blas_threads(), default=1) == 1, reason="needs a threaded OpenBLAS")


@needs_threaded_blas
def test_blas_is_held_until_the_outer_block_ends():
    before = blas_threads()
    with Threads() as threads:
        with Threads():
            assert blas_threads() == {1}
        assert threads.map(lambda _: blas_threads(), range(3)) == [{1}] * 3
    assert blas_threads() == before


@needs_threaded_blas
def test_blocks_may_overlap_in_two_threads():
    before, barrier = blas_threads(), threading.Barrier(2, timeout=20)

    def outlast():
        with Threads() as threads:
            barrier.wait()
            barrier.wait()
            return threads.map(lambda _: blas_threads(), range(2))

    with ThreadPoolExecutor(1) as pool:
        with Threads():
            seen = pool.submit(outlast)
            barrier.wait()
        barrier.wait()
        assert seen.result() == [{1}, {1}]
        assert blas_threads() == before


def test_the_environment_sets_the_count(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert Threads().count == 3
    monkeypatch.delenv("FECHAOS_THREADS")
    assert Threads().count == 1
    monkeypatch.setenv("FECHAOS_THREADS", "many")
    with pytest.raises(InputError, match="FECHAOS_THREADS"):
        Threads()
