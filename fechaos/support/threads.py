"""Our own threads, with BLAS held at one thread while they work."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import Any, Self, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from fechaos.support.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 256  # The pool needs a size, and a larger request is likely a slip.
_GRACE_SECONDS = 1.0  # how long an interrupted map waits for the items that have already started


class _Shared:
    """What all `Threads` of a process have in common."""

    def __init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        """Start without threads, as a forked child does."""
        self.blas_lock = threading.Lock()  # held by the one thread that limits BLAS and will restore it
        self.pool = ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="fechaos")  # starts threads on demand


class _ThreadState(threading.local):
    """The open `with Threads()` blocks of one thread, and the job that it is working on."""

    def __init__(self) -> None:
        self.depth = 0
        self.job: _Job | None = None
        self.undo = contextlib.ExitStack()

    def limit_blas(self) -> None:
        lock = _shared.blas_lock
        if self.depth and lock.acquire(blocking=False):
            self.undo.callback(lock.release)
            self.undo.enter_context(_blas().limit(limits=1))


_shared = _Shared()
_current = _ThreadState()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared.renew)


class Threads:
    """`with Threads() as threads:` holds BLAS at one thread, and `threads.map` spreads work over `threads.count`.

    Blocks may nest, and may overlap in several threads. Only the thread that limited BLAS can restore it, so
    if its block ends first, another thread takes over at its next `map`.
    """

    def __init__(self) -> None:
        self.count = _thread_count()

    def __enter__(self) -> Self:
        _current.depth += 1
        _current.limit_blas()
        return self

    def __exit__(self, *exception: object) -> None:
        _current.depth -= 1
        if _current.depth == 0:
            _current.undo.close()

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """`[function(item) for item in items]`, on several threads. Inside another map it stays on its thread.

        An error or Ctrl-C drops the items that have not started, those of inner maps too.
        """
        work = list(items)
        _current.limit_blas()
        if _current.job is not None:
            return _current.job.run_inner(function, work)
        helpers = min(self.count, len(work)) - 1
        if helpers < 1:
            return [function(item) for item in work]
        return _Job(function, work).run(helpers)


class _Job:
    """One call of `map`: the caller and its helpers take the items in turn."""

    def __init__(self, function: Callable[[Any], Any], items: list[Any]) -> None:
        self._function = function
        self._waiting = list(enumerate(items))[::-1]
        self._results: list[Any] = [None] * len(items)
        self._errors: list[BaseException] = []

    def run(self, helpers: int) -> list[Any]:
        futures = []
        try:
            with contextlib.suppress(RuntimeError):  # no thread can be started, so the caller works alone
                for _ in range(helpers):
                    futures.append(_shared.pool.submit(self._help))
            self._work()
            for future in futures:
                if not self._errors and not future.cancel():
                    future.result()
        except BaseException as error:
            self._errors.insert(0, error)
        if self._errors:
            wait(futures, _GRACE_SECONDS)
            raise self._errors[0]
        return self._results

    def run_inner(self, function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        results = []
        for item in items:
            if self._errors:
                raise CancelledError
            results.append(function(item))
        return results

    def _help(self) -> None:
        with _per_thread_blas().limit(limits=1):
            self._work()

    def _work(self) -> None:
        _current.job = self
        try:
            while not self._errors and (taken := self._take()):
                self._results[taken[0]] = self._function(taken[1])
        except BaseException as error:
            self._errors.append(error)
        finally:
            _current.job = None

    def _take(self) -> tuple[int, Any] | None:
        try:
            return self._waiting.pop()
        except IndexError:
            return None


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@functools.cache
def _per_thread_blas() -> ThreadpoolController:
    """The libraries whose limit holds only in the thread that sets it."""
    return _blas().select(internal_api="mkl", threading_layer="openmp")


def _thread_count() -> int:
    """FECHAOS_THREADS if set, else the usable processors, but no more than OMP_NUM_THREADS."""
    if chosen := os.environ.get("FECHAOS_THREADS", "").strip():
        if not chosen.isdecimal() or not 1 <= int(chosen) <= _MOST_THREADS:
            raise InputError(f"FECHAOS_THREADS must be a whole number from 1 to {_MOST_THREADS}; got {chosen!r}.")
        return int(chosen)
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(usable, _MOST_THREADS, int(limit) if limit.isdecimal() and int(limit) > 0 else usable)
