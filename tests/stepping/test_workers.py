"""Work spread over real worker processes gives the serial result."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from hard_cases import driven, jumps
from references import relative_gap
from rod import rod

import fechaos as fc
from fechaos.linalg.sparse import SparseSpace
from fechaos.stepping import workers

pytestmark = [
    pytest.mark.filterwarnings("ignore:This truncation misses", "ignore:The time grid of"),
    pytest.mark.usefixtures("unmeasured_steps"),
]
FULL = {"steps": 12, "times": [0.5, 1.0], "degree": 3, "modes": 3, "reduce": False}


class Watched(Executor):
    """Passes tasks on, and calls `after` with each future."""

    def __init__(self, executor, after=lambda future: None):
        self.executor, self.after, self.futures, self._max_workers = executor, after, [], 2

    def submit(self, function, *arguments):
        self.futures.append(self.executor.submit(function, *arguments))
        self.after(self.futures[-1])
        return self.futures[-1]


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, silence_logs=50) as cluster,
        Client(cluster) as client,
    ):
        yield client


def assert_same(spread, serial):
    for t in serial.times:
        np.testing.assert_allclose(spread.sample(2, t), serial.sample(2, t), rtol=1e-11, atol=1e-13)


def test_dask_runs_shares_probes_and_paths(client):
    problem, executor = driven(6)[0], client.get_executor()
    serial = fc.solve(problem, 1.0, **FULL)
    assert_same(fc.solve(problem, 1.0, executor=executor, **FULL), serial)
    assert_same(*(fc.solve(problem, 1.0, steps=12, executor=e) for e in (executor, None)))
    assert fc.estimate_error(problem, serial, executor=executor).mean_square == pytest.approx(
        fc.estimate_error(problem, serial).mean_square, rel=1e-9
    )
    watched = Watched(executor)
    assert_same(*(fc.march(problem, 1.0, windows=4, modes=3, steps=12, executor=e) for e in (watched, None)))
    assert len(watched.futures) > 1


def test_a_killed_worker_changes_nothing(client, monkeypatch):
    monkeypatch.setattr("fechaos.discrete.coefficients.PARTITION_BYTES", 200_000)
    problem, options = jumps(24)[0], FULL | {"degree": 4, "steps": 60}
    victim, killed = min(client.run(os.getpid).values()), threading.Event()

    def kill_once(_):
        if not killed.is_set():
            killed.set()
            os.kill(victim, signal.SIGKILL)

    watched = Watched(client.get_executor(), lambda future: future.add_done_callback(kill_once))
    assert_same(fc.solve(problem, 1.0, executor=watched, **options), fc.solve(problem, 1.0, **options))
    assert len(watched.futures) > 8
    assert victim not in client.run(os.getpid, on_error="ignore").values()


def test_users_functions_stay_on_the_client():
    """The plain pickle of a process pool cannot send a lambda."""
    problem = driven(4)[0]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same(fc.solve(problem, 1.0, executor=pool, **FULL), fc.solve(problem, 1.0, **FULL))
        marched = fc.march(problem, 1.0, windows=4, modes=3, steps=12, executor=pool)
    with pytest.raises(fc.InputError, match="shut down"):
        fc.solve(problem, 1.0, executor=pool)
    assert_same(marched, fc.march(problem, 1.0, windows=4, modes=3, steps=12))


@pytest.mark.parametrize("kind", ["pool", "forgetful pool", "dask", "forgetful dask"])
def test_tasks_carry_no_system_that_the_workers_hold(kind, client, monkeypatch):
    monkeypatch.setattr("fechaos.discrete.coefficients.PARTITION_BYTES", 2000)
    carried = []
    with ThreadPoolExecutor(1) as pool:
        executor = client.get_executor() if "dask" in kind else pool
        submit = executor.submit

        def counting(function, *arguments):
            if arguments:
                carried.append(arguments[1])
            if len(carried) == 4 and kind == "forgetful pool":
                submit(workers._resident.clear)
            future = submit(function, *arguments)
            if len(carried) == 4 and kind == "forgetful dask":
                client.cancel(carried[0])
            return future

        monkeypatch.setattr(executor, "submit", counting)
        spread = fc.solve(rod("white"), 1.0, executor=executor, **FULL)
    assert_same(spread, fc.solve(rod("white"), 1.0, **FULL))
    copies = [packed for packed in carried if isinstance(packed, bytes)]
    assert len(carried) > 4
    if "forgetful" in kind:
        assert len(copies) > len(set(copies))
    else:
        assert len(copies) == (len(set(copies)) if kind == "pool" else 0)


def test_a_worker_factors_once(monkeypatch):
    monkeypatch.setattr("fechaos.discrete.coefficients.PARTITION_BYTES", 2000)
    factor, calls = SparseSpace.factor, []
    monkeypatch.setattr(SparseSpace, "factor", lambda *arguments: calls.append(arguments[2]) or factor(*arguments))
    with ThreadPoolExecutor(2) as pool:
        watched = Watched(pool)
        fc.solve(rod("white"), 1.0, executor=watched, **FULL)
    assert len(watched.futures) > 3
    assert sum(weight == pytest.approx(0.5 / FULL["steps"]) for weight in calls) <= 2  # here, and in the workers


@pytest.mark.parametrize("remote", [False, True])
def test_moments_alone_need_less_memory(remote, client, monkeypatch, tmp_path):
    problem, options = jumps(24)[0], FULL | {"degree": 5, "modes": 4, "steps": 6}
    whole = fc.solve(problem, 1.0, **options)
    for module in ("discrete.coefficients", "solvers.expansion.fixed"):
        monkeypatch.setattr(f"fechaos.{module}.PARTITION_BYTES", 1_000_000)
    monkeypatch.setenv("FECHAOS_MEMORY_GB", "0.01")
    with pytest.raises(fc.MemoryLimitError, match="keep='moments'"):
        fc.solve(problem, 1.0, **options)
    lean = fc.solve(problem, 1.0, keep="moments", executor=client.get_executor() if remote else None, **options)
    lean = fc.load_solution(lean.save(tmp_path / "moments.h5"))
    for t in whole.times[1:]:
        assert relative_gap(lean.mean(t), whole.mean(t)) < 1e-13
        assert relative_gap(lean.variance(t), whole.variance(t)) < 1e-11
        assert relative_gap(lean.covariance([0.3, 0.3], t), whole.covariance([0.3, 0.3], t)) < 1e-11
    assert "moments only" in str(lean)
    with pytest.raises(fc.InputError, match="keep='moments'"):
        lean.sample(1)
