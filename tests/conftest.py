import gc

import pytest

from fechaos.probes.grids.run_grids import RunGrids


def pytest_collection_finish():
    """The collector then leaves alone the millions of objects that Numba and the tests themselves are made of."""
    gc.freeze()


@pytest.fixture
def unmeasured_steps(monkeypatch):
    """For tests that set degree, modes and steps, and ignore the grid's error. Measuring it is most of their time."""
    measured = RunGrids.for_whole_run

    def for_whole_run(grids, modes):
        return measured(grids, modes) if grids.run.given is None else (grids.run.given, grids.no_errors())

    monkeypatch.setattr(RunGrids, "for_whole_run", for_whole_run)
