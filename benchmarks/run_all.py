"""Every benchmark, one after another, in about 40 minutes. Run nothing else meanwhile."""

import os
import subprocess
import sys
import time
from pathlib import Path

from isolation import ONE_THREAD

COMMANDS = [
    "everyday.py",
    "headline.py --large",
    "monte_carlo.py",
    "block_solve.py",
    "stepping.py",
    "long_runs.py",
    "cluster.py",
    "mesh_loading.py",
    "cost_model.py",
    "sweep.py --seeds 1 2 3",
]
ON_ONE_THREAD = ["estimator.py", "space_noise.py", "space_noise.py --large", "ordering.py"]

if __name__ == "__main__":
    for command in COMMANDS + ON_ONE_THREAD:
        script, *arguments = command.split()
        environment = os.environ | (ONE_THREAD if command in ON_ONE_THREAD else {})
        start = time.perf_counter()
        subprocess.run([sys.executable, Path(__file__).with_name(script), *arguments], check=True, env=environment)
        print(f"({command} took {time.perf_counter() - start:.0f} s)\n", flush=True)
