"""Kernels are cached where that is possible, and run where it is not."""

import inspect
import os
import subprocess
import sys

import numpy as np
import pytest

from fechaos.linalg.simd.compile import kernel

# The module is run by its path, since importing the whole package would take most of the time.
PROGRAM = f"""
import runpy

kernel = runpy.run_path({inspect.getfile(kernel)!r})["kernel"]

@kernel
def double(x):
    return 2 * x

print(double(21), sum(double.stats.cache_hits.values()))
"""


def run_twice(folder, *, writable_install, writable_home):
    """The output of the second run. A file blocks a folder's place, which holds for root too, as permissions do not."""
    (folder / "program.py").write_text(PROGRAM)
    home = folder / "home"
    home.mkdir() if writable_home else home.touch()
    if not writable_install:
        (folder / "__pycache__").touch()
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "XDG"))}
    command = [sys.executable, "-W", "error::UserWarning", str(folder / "program.py")]
    for _ in range(2):
        done = subprocess.run(command, env=environment | {"HOME": str(home)}, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


@pytest.mark.skipif(sys.platform == "win32", reason="HOME does not place the cache on Windows")
@pytest.mark.parametrize(("install", "home", "hits"), [(True, False, "1"), (False, True, "1"), (False, False, "0")])
def test_kernels_run_from_any_install(tmp_path, install, home, hits):
    assert run_twice(tmp_path, writable_install=install, writable_home=home) == ["42", hits]


def test_kernels_still_see_nan_and_infinity():
    namespace = {}
    exec("def is_nan(x, y): return x / y != x / y", namespace)  # a function without a file cannot be cached
    is_nan = kernel(namespace["is_nan"])
    assert [is_nan(0.0, 0.0), is_nan(1.0, 0.0), is_nan(np.inf, np.inf)] == [True, False, True]
