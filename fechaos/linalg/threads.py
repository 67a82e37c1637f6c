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

from fechaos.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 256
_GRACE_SECONDS = 1.0  # how long an interrupted map waits for the items that have already started


class _Shared:
    """What all `Threads` of a process have in common."""

    def __init__(self) -> None:
        self.users = 0
        self.limiter: Any = None
        self.renew()

    def renew(self) -> None:
        """Start without threads, as a forked child does."""
        self.lock = threading.Lock()
        self.pool = ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="fechaos")  # starts threads on demand


_shared = _Shared()
_current = threading.local()  # `.job` is the job that this thread is working on
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared.renew)


class Threads:
    """`with Threads() as threads:` holds BLAS at one thread, and `threads.map` spreads work over `threads.count`.

    Blocks may nest, and may overlap in several threads. The last one to end gives BLAS its threads back.
    """

    def __init__(self) -> None:
        self.count = _thread_count()

    def __enter__(self) -> Self:
        with _shared.lock:
            if _shared.users == 0:
                _shared.limiter = _blas().limit(limits=1)
            _shared.users += 1
        return self

    def __exit__(self, *exception: object) -> None:
        with _shared.lock:
            _shared.users -= 1
            if _shared.users == 0:
                _shared.limiter.restore_original_limits()

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """`[function(item) for item in items]`, on several threads. Inside another map it stays on its thread.

        An error or Ctrl-C drops the items that have not started, those of inner maps too.
        """
        work = list(items)
        outer = getattr(_current, "job", None)
        if outer is not None:
            return outer.run_inner(function, work)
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
                    futures.append(_shared.pool.submit(self._work))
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


def _thread_count() -> int:
    """FECHAOS_THREADS if set, else the usable processors, but no more than OMP_NUM_THREADS."""
    if chosen := os.environ.get("FECHAOS_THREADS", "").strip():
        if not chosen.isdecimal() or not 1 <= int(chosen) <= _MOST_THREADS:
            raise InputError(f"FECHAOS_THREADS must be a whole number from 1 to {_MOST_THREADS}; got {chosen!r}.")
        return int(chosen)
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(usable, _MOST_THREADS, int(limit) if limit.isdecimal() and int(limit) > 0 else usable)
