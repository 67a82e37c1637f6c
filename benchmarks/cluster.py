"""Shares of the index set on two single-threaded Dask workers, and the work that more shares repeat."""

import os

import cases
from distributed import Client, LocalCluster

import fechaos as fc
from fechaos.chaos.indices import IndexSet
from fechaos.discrete.coefficients import split

SIDE = 65


def main():
    print(f"Dask, on the plate with {SIDE}² nodes and the full mesh")
    os.environ["FECHAOS_THREADS"] = "1"
    cases.warm_up()
    problem = cases.problem(cases.unit_mesh("plate", SIDE))

    def seconds(executor):
        return cases.timed(lambda: fc.solve(problem, 1.0, **cases.TRUNCATION, reduce=False, executor=executor))[0]

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        fc.solve(problem, 1.0, steps=16, degree=3, modes=1, reduce=False, executor=client.get_executor())
        alone, spread = map(min, zip(*[(seconds(None), seconds(client.get_executor())) for _ in range(2)], strict=True))
    del os.environ["FECHAOS_THREADS"]
    print(f"  one thread {alone:.1f} s, two workers {spread:.1f} s: {alone / spread:.2f} times as fast")
    for degree in (3, 4):
        indices = IndexSet.full(degree, 4, 8)
        for workers in (2, 8, 64):
            sizes = [len(share) for share, _, _ in split(indices, workers)]
            repeated, most = sum(sizes) / len(indices) - 1, len(indices) / max(sizes)
            print(
                f"  {len(indices):,} indices, {workers} workers: {repeated:.1%} repeated, speed-up at most {most:.1f}"
            )


if __name__ == "__main__":
    main()
