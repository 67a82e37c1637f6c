"""Default solve and march on seeded problems in physical units, against answers that are exact in time.

python benchmarks/sweep.py --seeds 1 2 3 --count 60
"""

import argparse
import sys
import time
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from isolation import single_threaded_pool
from sweep_cases import LIMIT, METHODS, Outcome, Reference, draw, run

SLOW_SECONDS = 30.0


@dataclass(frozen=True)
class Row:
    name: str
    outcome: Outcome
    seconds: float

    def __str__(self):
        outcome = self.outcome
        errors = f"variance {100 * outcome.variance:.2f} %, mean {100 * outcome.mean:.2f} %"
        return " ".join([f"{errors}, {self.seconds:.1f} s.", *outcome.warnings])


def print_tally(method, rows):
    silent = [row for row in rows if not row.outcome.warnings]
    print(f"{method}, {len(rows)} problems")
    print(f"  silent: {len(silent)}")
    print(f"  warned: {len(rows) - len(silent)}")
    print(f"  over {SLOW_SECONDS:g} s: {sum(row.seconds > SLOW_SECONDS for row in rows)}")
    print(f"  silent and over {100 * LIMIT:g} % off: {sum(not row.outcome.worst <= LIMIT for row in silent)}")
    if silent:
        variance = max(silent, key=lambda row: row.outcome.variance)
        mean = max(silent, key=lambda row: row.outcome.mean)
        print(f"  worst silent variance: {100 * variance.outcome.variance:.2f} % ({variance.name})")
        print(f"  worst silent mean: {100 * mean.outcome.mean:.2f} % ({mean.name})")
    slowest = max(rows, key=lambda row: row.seconds)
    print(f"  slowest: {slowest.seconds:.1f} s of CPU ({slowest.name})")


def measure(methods, problem):
    case = draw(*problem)
    reference = Reference(case)
    name = "seed {}, problem {}".format(*problem)
    rows = {}
    for method in methods:
        began = time.process_time()
        outcome = run(case, reference, method)
        rows[method] = Row(name, outcome, time.process_time() - began)
    return f"{name}: {case}", rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--count", type=int, default=60, help="problems for each seed")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    arguments = parser.parse_args()
    rows = {method: [] for method in arguments.methods}
    problems = list(product(arguments.seeds, range(arguments.count)))
    with single_threaded_pool() as pool:
        for description, by_method in pool.map(partial(measure, arguments.methods), problems):
            print(description)
            for method, row in by_method.items():
                rows[method].append(row)
                print(f"  {method}: {row}", flush=True)
    for method, own in rows.items():
        print_tally(method, own)


if __name__ == "__main__":
    main()
