"""The slow modes of an additive field that must feel the multipliers beside it.

A mode of rate λ forgets its noise after 1 / λ, and a multiplier changes it little in so short a time. So the field's
noise ξ is split into a few orthonormal directions, those with the slowest response, and the rest. The first become
plain terms of the chaos. The rest is solved for as if nothing multiplied it, which is the one approximation.

What that leaves out is measured. Probes follow random draws of the rest with the multipliers' noise, with that noise
reversed, and without it. The number of directions is doubled until the variance hardly differs at any gauge.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from fechaos.discrete.budget import ErrorBudget
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.field_grid import AdditiveField, field_grid
from fechaos.discrete.gauges import Gauges
from fechaos.discrete.overflow import require_finite
from fechaos.discrete.scales import growth_of
from fechaos.discrete.time_bases import GridNoises
from fechaos.fem.assembly import AssembledTerm
from fechaos.fem.forms.assembled import Assembled
from fechaos.probes.meter import ROUGH_ACCURACY, solve_probes
from fechaos.probes.sampling import NoiseSample
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.noise_fields.system import crank_nicolson
from fechaos.stepping.pathwise import NoisePaths
from fechaos.support.streams import Stream
from fechaos.support.types import Array

_COUNTS = (0, 4, 8, 16, 32, 64, 128)  # of directions. More would make the chaos far slower than the rest of the run.
_DRAWS = 16  # of the rest in space, and as many probes in time. Together they give a variance to about a half.
_ITERATIONS = 2  # of the subspace iteration. The directions need not be exact, since what they leave is measured.
_EXAMINED_TIMES = 6  # The share that is left out changes smoothly with the logarithm of time.
_NO_REST = 1e-6  # of the field's variance. With less beside them, the directions hold the whole field.


@dataclass(frozen=True)
class CoupledModes:
    """The plain `terms` of some `directions`. `has_rest` tells whether the field has any others that matter.

    `missing` is the variance that is left out at each degree of freedom, at the saved times in `positions`.
    """

    terms: list[AssembledTerm]
    directions: Array | None
    has_rest: bool
    positions: Array
    missing: Array


def coupled_modes(discretisation: Discretisation, term: AssembledTerm, budget: ErrorBudget) -> CoupledModes:
    """For an additive field `term`, beside the plain terms of the `discretisation`."""
    probes = _RestProbes(discretisation, term)
    directions = None
    whole, missing = probes.variances(None)
    rest = whole
    for count in _COUNTS[1:]:
        total, at_gauges = probes.gauges.shares(missing, whole)
        if total.max() <= budget.uncoupled and at_gauges.max() <= budget.gauge:
            break
        directions = probes.slowest_directions(count)
        rest, missing = probes.variances(directions)
    return CoupledModes(
        terms=[] if directions is None else probes.plain_terms(directions),
        directions=directions,
        has_rest=bool(np.any(rest > _NO_REST * whole.max(axis=1, keepdims=True))),
        positions=probes.positions,
        missing=probes.quiet.spread_rows(missing[:, probes.gauges.nodes]),
    )


class _RestProbes:
    """The equation with its multipliers and the field's noise, and with nothing else."""

    def __init__(self, discretisation: Discretisation, term: AssembledTerm) -> None:
        assembly, times = discretisation.assembly, discretisation.times
        self._term, self._noisy = term, assembly.noisy
        self._multipliers = [
            replace(other, term=replace(other.term, dirichlet=None), additive={})
            for other in assembly.first_terms(assembly.term_count or 0)
            if other.operator is not None
        ]
        self.quiet = quiet = discretisation.without_noise
        self.gauges = Gauges.of(quiet)
        self._field = AdditiveField(quiet, quiet.operators(0), term)
        self._generator = np.random.default_rng([0, Stream.COUPLED_MODES])
        self.positions = np.unique(np.geomspace(1, len(times) - 1, _EXAMINED_TIMES).round().astype(int))
        varying = [self._field.field.load_factor, *(other.operator for other in self._multipliers)]
        self._grid = field_grid(quiet, self._field.operators, times[[0, *self.positions]], varying)
        self._on_grid = self._field.on(self._grid)

    def plain_terms(self, directions: Array) -> list[AssembledTerm]:
        """A term without `space` for each column of values of ξ."""
        field, stated = self._field.field, replace(self._term.term, space=None)
        assert field.load_factor is not None
        values = directions if field.root is None else field.root.apply(np.ascontiguousarray(directions))
        loads = (Assembled.linear_in(field.load_factor, partial(_times, column)) for column in values.T)
        return [AssembledTerm(stated, None, {(): self._noisy.cleared(load)}, None) for load in loads]

    def slowest_directions(self, count: int) -> Array:
        """Those to which one implicit step, as long as the solution remembers, responds most."""
        operators, end = self._field.operators, self.quiet.times[-1]
        grid = TimeGrid.of_lengths(np.array([end / max(abs(growth_of(self.quiet, operators).decay) * end, 1.0)]))
        largest = np.abs(self._on_grid.factor_weights).max(axis=0, keepdims=True)
        step = replace(self._field.on(grid), factor_weights=largest)
        forward, backward = step.system.factor(0), crank_nicolson(operators.adjoint, grid).factor(0)
        directions = self._generator.standard_normal((step.width, min(count, step.width, step.size)))
        for _ in range(_ITERATIONS):
            responses = np.linalg.qr(forward.solve(step.load(0, directions)))[0]
            directions = np.linalg.qr(step.load_transposed(0, backward.solve(responses)))[0]
        return directions

    def variances(self, directions: Array | None) -> tuple[Array, Array]:
        """That of the rest without the multipliers, and what they add to it, in the shape (examined times, gauges)."""
        draws = self._generator.standard_normal((self._on_grid.width, _DRAWS)) / np.sqrt(_DRAWS)
        if directions is not None:
            draws -= directions @ (directions.T @ draws)
        terms = [*self._multipliers, *self.plain_terms(draws)]
        equation = self.quiet.with_assembly(self.quiet.assembly.with_terms(terms).without_data())
        operators = equation.operators(len(terms))
        noises = GridNoises(equation.noises(len(terms)), self._grid.times, operators.ordinary)
        increments = NoiseSample(noises, _DRAWS, [0, Stream.COUPLED_MODES], []).increments
        is_draw = (np.arange(len(terms)) >= len(self._multipliers))[:, None]
        paths = [NoisePaths(increments * np.where(is_draw, 1.0, sign)) for sign in (0.0, 1.0, -1.0)]
        ends = self._grid.steps_before(equation.times[self.positions]).tolist()
        plain, forward, reverse = (
            np.array([self.gauges.variances(operators, values.view(float).T) for values in by_time]) / _DRAWS
            for by_time in solve_probes(crank_nicolson(operators, self._grid), paths, ends, ROUGH_ACCURACY)
        )
        require_finite(forward + reverse, squared=False)
        return plain, np.abs((forward + reverse) / 2 - plain)


def _times(values: Array, factor: sp.csr_matrix) -> Array:
    return factor @ values
