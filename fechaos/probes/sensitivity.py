"""How much each mode of each noise matters at a saved time, from a few probes and their adjoints.

The importance of a variable is Σ_α α_v |u_α|² = E|∂v/∂z_v|². One adjoint sweep gives it for all variables at once,
for a random projection of v, so it is good to some tens of per cent: enough to rank by.
"""

from dataclasses import dataclass

import numpy as np

from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.time_bases import TimeBases
from fechaos.noise.modes import Modes
from fechaos.probes.sampling import ImportanceLaw, NoiseSample
from fechaos.stepping.pathwise import NoisePaths, Probes, apply_real, complex_normals
from fechaos.stepping.system import System
from fechaos.support.ram import available_bytes
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_PROBES = 16
_CHECKPOINT_BYTES = 1 << 29
_SERIES_TERMS = 2
_TILTED_DEGREES = (2, 5, 10)
_TILTED_MODES, _TILTED_VARIABLES = 4, 24


@dataclass(frozen=True)
class Importance:
    """`sensitivities[l]` is ∂v/∂(increments of X_l), shape (steps, probes), at the time `grid[node]`."""

    step: int
    sensitivities: Array
    by_term: Array  # shares that add up to one, or zeros
    total: float

    def by_mode(self, bases: TimeBases, count: int) -> Array:
        """The share of each of the first `count` modes, shape (terms, count)."""
        shares = np.zeros((len(self.by_term), count))
        for term in np.flatnonzero(self.by_term).tolist():
            slopes = apply_real(bases.of_term(term, count, self.step).integrals.T, self.sensitivities[term])
            shares[term] = np.sum(np.abs(slopes) ** 2, axis=1) / self.total
        return shares

    def laws(self, discretisation: Discretisation) -> list[ImportanceLaw]:
        """Laws whose draws have the size that the coefficients of degree 2, 5 and 10 call for."""
        bases = TimeBases(discretisation, "legendre")
        shares = self.by_mode(bases, _TILTED_MODES)
        leading = np.argsort(-shares, axis=None)[: min(_TILTED_VARIABLES, np.count_nonzero(shares > 0.01))]
        if not len(leading):
            return []
        terms, modes = np.divmod(leading, _TILTED_MODES)
        chosen = [
            (bases.of_term(term, _TILTED_MODES, self.step), mode) for term, mode in zip(terms, modes, strict=True)
        ]
        basis = Modes(
            np.array([m.integrals[:, k] for m, k in chosen]).T, np.array([m.weights[:, k] for m, k in chosen]).T
        )
        return [ImportanceLaw(terms, basis, 1 + degree * shares.flat[leading]) for degree in _TILTED_DEGREES]


def measure_importance(
    discretisation: Discretisation, system: System, bases: TimeBases, saved_steps: list[int], seed: int = 0
) -> list[Importance]:
    """The importance at each of the saved times `grid[nodes]`."""
    paths = NoiseSample(discretisation, system.term_count, _PROBES, [seed, Stream.SENSITIVITY_NOISE], []).paths(
        system, bases
    )
    # Each probe of the mean square would do, but their sizes differ widely: milder ones give a steadier average.
    paths = paths.scaled(np.full(_PROBES, 0.7))
    last = system.steps.before(max(saved_steps))
    stride = -(-last // max(min(_CHECKPOINT_BYTES, int(available_bytes() / 4)) // (16 * _PROBES * system.size), 2))
    forward, states = Probes(system, paths), []
    for substep in range(last):
        before = forward.values if substep % stride == 0 else None
        forward.step(substep, _SERIES_TERMS)
        if before is not None:
            states.append((before + forward.values) / 2)
    adjoint, rng = system.adjoint(), np.random.default_rng([seed, Stream.SENSITIVITY_START])
    found = []
    for step in saved_steps:
        start = complex_normals(rng, system.size, _PROBES) / system.space.root_volumes
        backward = Probes(adjoint, NoisePaths(paths.increments), start)
        found.append(_summary(discretisation, step, _sensitivities(system, paths, backward, states, stride, step)))
    return found


def _sensitivities(
    system: System, paths: NoisePaths, backward: Probes, states: list[Array], stride: int, step: int
) -> Array:
    steps = system.steps
    slopes = np.zeros((system.term_count, len(steps.grid) - 1, paths.count), complex)
    factors, later = paths.monomials(system.additive.indices), backward.values
    for i in reversed(range(steps.before(step))):
        backward.step(len(steps) - 1 - i, _SERIES_TERMS)
        earlier = backward.values
        stage, later = steps.fraction[i] * (later + steps.theta[i] * (earlier - later)), earlier
        if len(system.acting):
            slopes[system.acting, steps.grid_step[i]] += system.noise[i].pairings(stage, states[i // stride])
        from_data = apply_real(system.additive.values[i].T, stage) * factors
        np.add.at(slopes[:, steps.grid_step[i]], list(system.additive.terms), from_data)
    return slopes


def _summary(discretisation: Discretisation, step: int, slopes: Array) -> Importance:
    slopes = np.nan_to_num(slopes, nan=0.0, posinf=0.0, neginf=0.0)
    slopes.view(float)[:] /= np.abs(slopes).max(initial=0.0) or 1.0
    parts = slopes.view(float)
    by_term = np.array(
        [max(np.sum(part * discretisation.increments(term).dot(part)), 0.0) for term, part in enumerate(parts)]
    )
    total = float(by_term.sum())
    return Importance(step, slopes, by_term / (total or 1.0), total)
