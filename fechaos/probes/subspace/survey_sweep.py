"""One pass of probes over the survey grid, on the full mesh.

It steps three kinds together: one without noise, witnesses, and builders. A basis is made of the first and the last,
and must then hold the witnesses, which it has never seen. Builders are weighted in whatever way makes a good basis.
A witness has all the noises in their true proportions, or it would share the builders' blind spots.
"""

from dataclasses import dataclass
from itertools import compress, pairwise

import numpy as np

from fechaos.discrete.run import Run
from fechaos.linalg.tall import tall_times
from fechaos.probes.subspace.check import Judge, mean_and_fluctuations
from fechaos.probes.subspace.snapshots import Snapshots
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.operators import Operators
from fechaos.stepping.pathwise import NoisePaths, Probes
from fechaos.stepping.schedule import Weighted
from fechaos.stepping.system import System
from fechaos.support.chunks import chunks
from fechaos.support.ram import available_bytes
from fechaos.support.streams import Stream
from fechaos.support.threads import Threads
from fechaos.support.types import Array

_WITNESSES = (3, 7)  # in a narrow sweep, and in a wider one
_NARROW = 16  # probes
_WITNESS_SCALES = (0.3, 1.6)  # of the noise: small ones show the low degrees, and large ones the high
_BUILDER_SCALES = (1.0, 2.0)  # With smaller ones the largest witness fails, and larger ones raise the rank.
_TURNS = 32  # times in a run that a builder may change its sign. Four builders then do the work of about eight.
_OPENING_STEPS = 2  # in which a probe takes the noise implicitly,
_OPENING_ORDER = 2  # so that second-order shapes show from the start
_FEW_STEPS = 12  # Before a saved time this early, it does so throughout,
_EARLY_ORDER = 4  # and to this order.
_CONCENTRATED = 0.25  # of a multiplier's effect in one step, which only a user's grid or noise brings about
_BURST_ORDER = 8  # gives the shapes of a burst that multiplies the variance several times
# At the builders in one sweep, or half as many where there are many builders; and more where the solution changes
# shape: at the start, and on new steps.
_LOOKS = 32
_OPENING_LOOKS = 8  # after each of the first steps, where rough data change shape fastest
_WITNESS_MEMORY = 0.1  # of what is free. Where they do not fit at all saved times, they are kept at some.


@dataclass(frozen=True)
class Witnesses:
    """Their paths after one without noise, the order of the series in each substep, and the `saved` substeps."""

    grid: TimeGrid
    paths: NoisePaths
    orders: list[int]
    saved: list[int]

    def stepped(self, operators: Operators) -> list[Array]:
        """In a subspace, by the very steps that they took on the full mesh."""
        probes = Probes(operators.on(self.grid), self.paths)
        values = []
        with np.errstate(over="ignore", invalid="ignore"):
            for first, last in pairwise([0, *self.saved]):
                for substep in range(first, last):
                    probes.step(substep, self.orders[substep])
                values.append(probes.values)
        return values


class Sweep:
    """The first probe has no noise, and the witnesses come next. Some builders scale each term by its `boosts`."""

    def __init__(self, run: Run, paths: NoisePaths, boosts: Array) -> None:
        self._run = run
        first_builder = 1 + _WITNESSES[paths.count > _NARROW]
        self._paths = _varied(paths, first_builder, run, boosts)
        grid = run.survey
        self._system = run.full.on(grid)
        steps = self._system.steps
        self._saved = [steps.before(step) for step in grid.steps_before(run.surveyed)]
        orders = _series_orders(run, self._system, self._saved[0])
        self.witnesses = Witnesses(grid, self._paths.first(first_builder), orders, self._saved)
        lengths = grid.lengths[steps.grid_step]
        self._graded = np.append(False, np.abs(np.diff(np.log(lengths))) > 0.5) & (not grid.given)
        self._seen: dict[int, Array] = {}  # the first probe and the witnesses, after some numbers of substeps

    def run(self, snapshots: Snapshots, most_directions: int) -> None:
        """Raises OverflowError if the probes overflow, or the snapshots have too many directions."""
        probes = Probes(self._system, self._paths)
        first_builder = self.witnesses.paths.count
        fitting = int(_WITNESS_MEMORY * available_bytes() / (16 * first_builder * self._system.size))
        spacing = 1 + len(self._saved) // max(fitting, 1)
        kept = {self._saved[0], *self._saved[::-spacing]}  # as many saved times as fit, with the first and the last
        stride = max(self._saved[-1] // (_LOOKS if self._paths.count < _NARROW else _LOOKS // 2), 1)
        orders = self.witnesses.orders
        few_saved = set(self._saved) if len(self._saved) < _LOOKS else set()
        earlier = probes.columns(0, 1)[:, 0].real
        with np.errstate(over="ignore", invalid="ignore"):
            for done in range(1, self._saved[-1] + 1):
                probes.step(done - 1, orders[done - 1])
                if done in kept:
                    self._seen[done] = probes.columns(0, first_builder)
                changes_shape = done <= _OPENING_LOOKS or self._graded[done - 1] or orders[done - 1]
                if done % stride == 0 or done in few_saved or changes_shape:
                    mean = probes.columns(0, 1)[:, 0].real.copy()
                    snapshots.take_mean(mean, earlier)
                    if done in few_saved:
                        snapshots.take_mean(mean)
                    snapshots.take_fluctuations(probes.columns(first_builder, self._paths.count), mean)
                    earlier = mean
                if snapshots.basis.rank > most_directions:
                    raise OverflowError
                self._run.progress.tick()
            snapshots.flush()

    def judged(self, trial: Operators, judge: Judge) -> tuple[Array, Array]:
        """Wherever the witnesses were kept: the variance's error bound over what is allowed, and the error in L2."""
        assert trial.vectors is not None
        reduced = dict(zip(self._saved, self.witnesses.stepped(trial), strict=True))
        seen = list(self._seen)
        found = []

        def compare(item: tuple[int, Array]) -> tuple[float, float]:
            done, held = item
            with np.errstate(over="ignore", invalid="ignore"):
                return judge.compare(self._seen[done], held, edges=bool(self._graded[done - 2 : done].any()))

        with np.errstate(over="ignore", invalid="ignore"), Threads() as threads:
            for part in chunks(len(seen), 2 * self.witnesses.paths.count * self._system.size):
                apart = np.hstack([mean_and_fluctuations(reduced[done]) for done in seen[part]])
                held = np.hsplit(tall_times(trial.vectors, apart.view(float)).view(complex), len(seen[part]))
                found += threads.map(compare, zip(seen[part], held, strict=True))
        excess, errors = np.array(found).T
        return excess, errors

    def at_saved_times(self, errors: Array) -> Array:
        """Each saved time after 0 takes the error of the next at which the witnesses were kept."""
        kept = self._run.surveyed[np.isin(self._saved, list(self._seen))]
        return errors[np.searchsorted(kept, self._run.times[1:])]

    def give_witnesses(self, snapshots: Snapshots, failed: Array) -> None:
        """At the times where they were not held. They are spent, so they may as well build."""
        for probes in compress(self._seen.values(), failed):
            mean = probes[:, 0].real
            snapshots.take_mean(mean)
            snapshots.take_fluctuations(probes[:, 1:].copy(), mean)

    def means(self) -> list[Array] | None:
        """The probe without noise, if it was kept at all saved times."""
        means = [probes[:, 0].real.copy() for probes in self._seen.values()]
        return means if len(means) == len(self._run.times) - 1 else None


def _varied(paths: NoisePaths, first_builder: int, run: Run, boosts: Array) -> NoisePaths:
    """The paths of the three kinds of probe.

    Builders turn their multipliers round, so that a few get far. Every other one also boosts the weak additive noises.
    """
    acting = run.full.acting
    builders = paths.count - first_builder
    scales = [np.zeros(1), np.geomspace(*_WITNESS_SCALES, first_builder - 1), np.geomspace(*_BUILDER_SCALES, builders)]
    paths = paths.scaled(np.concatenate(scales))
    steps = len(paths.increments)
    signs = np.random.default_rng([paths.count, Stream.BUILDER_SIGNS]).choice([-1, 1], (_TURNS, len(acting), builders))
    paths.increments[:, acting, first_builder:] *= signs[np.arange(steps) * _TURNS // steps]
    for (variable,) in run.discretisation.assembly.fleeting & {(pair,) for pair in paths.variables}:
        paths.variables[variable][first_builder:] = 0.0  # Their rough shapes would only swell the basis.
    paths.increments[:, :, first_builder + 1 :: 2] *= boosts[:, None]
    return paths


def _series_orders(run: Run, system: System, first_saved: int) -> list[int]:
    """For each substep. Explicit noise is cheap, and over many steps reaches the same space as the series does.

    Not so over the first few, nor where a single step holds much of a multiplier's effect.
    """
    steps = system.steps
    orders = np.zeros(len(steps), int)
    if first_saved <= _FEW_STEPS:
        orders[:_FEW_STEPS] = _EARLY_ORDER
    else:
        orders[:_OPENING_STEPS] = _OPENING_ORDER
    noises = run.noises_on(steps.grid)
    sizes = np.ones((len(steps), len(system.acting)))
    if isinstance(system.noise, Weighted):
        sizes = np.add.reduceat(system.noise.weights**2, system.noise.firsts, axis=1)
    for term, squares in zip(system.acting.tolist(), sizes.T, strict=True):
        effects = squares * steps.fraction * noises.increments(term).diagonal()[steps.grid_step]
        orders[effects > _CONCENTRATED * effects.sum()] = _BURST_ORDER
    return orders.tolist()
