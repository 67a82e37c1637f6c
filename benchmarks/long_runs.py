"""march on 16,641 nodes over 200 windows, in deterministic solves over the same steps."""

import cases
from isolation import isolated

import fechaos as fc

SIDE, WINDOW = 129, 0.02
NOISES = {
    "8 white": [fc.White()] * 8,
    "2 OU": [fc.OrnsteinUhlenbeck(2.0)] * 2,
    "2 fractional": [fc.Fractional(0.75)] * 2,
}


def run(name, windows):
    cases.warm_up()
    mesh, t_end, steps = cases.unit_mesh("plate", SIDE), windows * WINDOW, 8 * windows
    single = min(cases.timed(lambda: cases.deterministic_solve(mesh, steps, t_end))[0] for _ in range(2))
    seconds, solution = cases.timed(
        lambda: fc.march(cases.problem(mesh, NOISES[name]), t_end, windows=windows, steps=steps)
    )
    return seconds, single, solution.rank, cases.peak_gigabytes(), str(solution).splitlines()[4:8]


def main():
    print("march on the plate, 129² nodes, windows of 0.02 and 8 steps")
    for name in NOISES:
        for windows in (20, 200):
            seconds, single, rank, peak, lines = isolated(run, name, windows)
            print(f"  {name}, {windows} windows: {seconds:.1f} s = {seconds / single:.1f} solves of {single:.2f} s")
            print(f"    rank {rank}, {peak:.2f} GB", *(f"  {line}" for line in lines), sep="\n", flush=True)


if __name__ == "__main__":
    main()
