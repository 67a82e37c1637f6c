"""Every benchmark, one after another. Run nothing else meanwhile."""

import subprocess
import sys
from pathlib import Path

COMMANDS = [
    "block_solve.py",
    "stepping.py",
    "headline.py --large",
    "everyday.py",
    "monte_carlo.py",
    "long_runs.py",
    "cluster.py",
    "estimator.py",
    "mesh_loading.py",
    "space_noise.py --large",
    "ordering.py",
    "cost_model.py",
    "sweep.py --seeds 1 2 3",
]

if __name__ == "__main__":
    for command in COMMANDS:
        script, *arguments = command.split()
        subprocess.run([sys.executable, Path(__file__).with_name(script), *arguments], check=True)
