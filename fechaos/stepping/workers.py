"""Running tasks on one system, here or through a user's executor."""

import os
import pickle
import threading
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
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


def _run_task(token: str, packed: bytes, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    with _resident_lock:
        if token not in _resident:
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


class Workers:
    """Calls `function(system, *arguments)`. An executor gets matrices, never the user's functions."""

    def __init__(self, executor: Executor | None) -> None:
        if executor is not None and not isinstance(executor, Executor):
            raise InputError(
                f"executor must be a concurrent.futures.Executor; got {type(executor).__name__}. "
                "For Dask, pass client.get_executor()."
            )
        if executor is not None and not _is_open(executor):
            raise InputError("The executor has been shut down, or its client closed. Pass one that is running.")
        self._executor = executor
        self._parcels: weakref.WeakKeyDictionary[System, tuple[str, bytes]] = weakref.WeakKeyDictionary()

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
        parcel = self._parcel(system)
        waiting = enumerate(tasks)
        most = _TASKS_A_WORKER * self.count
        running: dict[Future[Any], int] = {}
        try:
            while True:
                for number, task in islice(waiting, most - len(running)):
                    running[self._executor.submit(_run_task, *parcel, function, task)] = number
                if not running:
                    return
                for future in wait(running, timeout=_WAIT_SECONDS, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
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

    def _parcel(self, system: System) -> tuple[str, bytes]:
        if system not in self._parcels:
            self._parcels[system] = (uuid.uuid4().hex, pickle.dumps(system, pickle.HIGHEST_PROTOCOL))
        return self._parcels[system]
