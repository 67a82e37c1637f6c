"""Running tasks on one system, here or through a user's executor."""

import os
import pickle
import threading
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

from fechaos.stepping.system import System
from fechaos.support.errors import InputError
from fechaos.support.threads import Threads

_TASKS_A_WORKER = 2  # one running and one waiting, so that no worker idles
_WAIT_SECONDS = 0.5  # An endless wait would not notice Ctrl-C on Windows.

_resident: dict[str, System] = {}  # in a worker: the latest system, with its factors
_resident_lock = threading.Lock()


class _SystemMissing:
    """The answer of a worker that got a task without a system, and does not hold it."""


def _run_task(token: str, packed: bytes | None, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    with _resident_lock:
        if token not in _resident:
            if packed is None:
                return _SystemMissing()
            system = pickle.loads(packed)
            for earlier in _resident.values():
                if earlier.factors.token == system.factors.token:
                    system = replace(system, factors=earlier.factors)
            _resident.clear()
            _resident[token] = system
        system = _resident[token]
        system.factor(0)
    with Threads():
        return function(system, *arguments)


def _worker_count(executor: Any) -> int:
    """`Executor` has no way to ask, so this knows the usual kinds."""
    if hasattr(executor, "_client"):  # Dask
        return max(sum(executor._client.nthreads().values()), 1)
    return int(getattr(executor, "num_workers", 0) or getattr(executor, "_max_workers", 0) or os.cpu_count() or 1)


def _is_open(executor: Any) -> bool:
    if getattr(getattr(executor, "_client", None), "status", "running") != "running":
        return False
    try:
        executor.submit(int).cancel()
    except RuntimeError:
        return False
    return True


class _Parcel:
    """A pickled system on its way to the workers.

    Dask is given it once, and tasks refer to that copy. Other executors cannot address a worker, so the first task for
    each worker carries it. Any task that then finds no system is sent again, with it.
    """

    def __init__(self, packed: bytes, executor: Any) -> None:
        self.token = uuid.uuid4().hex
        self.packed = packed
        self.scattered: Any = None
        self._copies_due = _worker_count(executor)
        if hasattr(executor, "_client") and executor._client.nthreads():
            with suppress(OSError):  # A worker may die meanwhile.
                self.scattered = executor._client.scatter(self.packed, broadcast=True, hash=False)

    def for_next_task(self) -> Any:
        if self.scattered is not None and self.scattered.status == "finished":
            return self.scattered
        self._copies_due -= 1
        return self.packed if self._copies_due >= 0 else None


def _is_lost(carried: Any) -> bool:
    """Whether a task refers to a copy of the system that Dask no longer has."""
    return getattr(carried, "status", "finished") != "finished"


def _outcome(future: Future[Any], carried: Any) -> Any:
    """A task's result. If its system was lost with the workers that held it, Dask cancels it or leaves it waiting."""
    if not future.done():
        future.cancel()
        return _SystemMissing()
    try:
        return future.result()
    except CancelledError:
        if carried is None or isinstance(carried, bytes):
            raise
        return _SystemMissing()


class Workers:
    """Calls `function(system, *arguments)`. An executor gets matrices, never the user's functions."""

    def __init__(self, executor: Executor | None = None) -> None:
        if executor is not None and not isinstance(executor, Executor):
            raise InputError(
                f"executor must be a concurrent.futures.Executor; got {type(executor).__name__}. "
                "For Dask, pass client.get_executor()."
            )
        if executor is not None and not _is_open(executor):
            raise InputError("The executor has been shut down, or its client closed. Pass one that is running.")
        self._executor = executor
        self._parcels: weakref.WeakKeyDictionary[System, _Parcel] = weakref.WeakKeyDictionary()
        self._latest: _Parcel | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Workers, ()

    @property
    def remote(self) -> bool:
        return self._executor is not None

    @property
    def count(self) -> int:
        return _worker_count(self._executor) if self.remote else 1

    def run(
        self, function: Callable[..., Any], system: System, tasks: Iterable[tuple[Any, ...]]
    ) -> Iterator[tuple[int, Any]]:
        """(number, result) for each task, as they finish. Only a few results are held at a time."""
        if self._executor is None:
            yield from enumerate(function(system, *task) for task in tasks)
            return
        parcel, executor = self._parcel(system), self._executor
        waiting = enumerate(tasks)
        most = _TASKS_A_WORKER * self.count
        running: dict[Future[Any], tuple[int, tuple[Any, ...], Any]] = {}

        def submit(number: int, task: tuple[Any, ...], carried: Any) -> None:
            running[executor.submit(_run_task, parcel.token, carried, function, task)] = number, task, carried

        try:
            while True:
                for number, task in islice(waiting, most - len(running)):
                    submit(number, task, parcel.for_next_task())
                if not running:
                    return
                wait(running, timeout=_WAIT_SECONDS, return_when=FIRST_COMPLETED)
                for future, (number, task, carried) in list(running.items()):
                    if not future.done() and not _is_lost(carried):
                        continue
                    del running[future]
                    result = _outcome(future, carried)
                    if isinstance(result, _SystemMissing):
                        submit(number, task, parcel.packed)
                    else:
                        yield number, result
        finally:
            for future in running:
                future.cancel()

    def run_in_order(
        self, function: Callable[..., Any], system: System, tasks: Iterable[tuple[Any, ...]]
    ) -> Iterator[Any]:
        """The results in order: from the executor, or from this process once that has been shut down."""
        if self.remote and not _is_open(self._executor):
            self._executor = None
        arrived = {}
        due = 0
        for number, result in self.run(function, system, tasks):
            arrived[number] = result
            while due in arrived:
                yield arrived.pop(due)
                due += 1

    def _parcel(self, system: System) -> _Parcel:
        """The probes often follow the coefficients with an equal system, which the workers then hold already."""
        if system not in self._parcels:
            packed = pickle.dumps(system, pickle.HIGHEST_PROTOCOL)
            if self._latest is None or self._latest.packed != packed:
                self._latest = _Parcel(packed, self._executor)
            self._parcels[system] = self._latest
        return self._parcels[system]
