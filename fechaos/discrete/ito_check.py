"""What the sparse drift of ordinary white noise costs a run, measured against true solves with the capacity C.

Let Δ be the true ½ Σ B C⁻¹ B less the sparse one. If the run is too short for C⁻¹ Δ to change even a rough vector,
nothing more is needed. Otherwise the mean u and its error e, with C e' = A e + Δ u, are stepped roughly through stages
of growing length. With the step h of a stage, y = (C − h A)⁻¹ (B u + G) is the response to a kick of the noise about
h ago. So Σ h y² stands for the variance, and its error follows from that of y in the same way.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.scales import fastest_rate, growth_of
from fechaos.fem.forms.assembled import Assembled
from fechaos.stepping.factors import FactorCache
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.noise_fields.system import mixed
from fechaos.stepping.operators import Operators
from fechaos.support.scales import FAINT_NODE
from fechaos.support.types import Array

_HARMLESS = 1e-3  # e-folds of a rough vector over the run
_STAGE_RATIO = 8.0  # of the ends of two stages. Each takes an LU, and the errors are wanted to a factor of 2 only.
_MOST_STAGES = 16  # span all the time scales that floats can hold
_STAGE_STEPS = 4
_MOST_STAGE_STEPS = 256  # where the solution grows, which is enough for 64 e-folds
_INSTANTS = np.array([0.06, 0.21, 0.38, 0.62, 0.79, 0.97])  # of the run, at which a noise that varies is looked at
_MOST_TERMS = 16  # whose variance is followed. They stand for the others.
_ROUNDING = 1e-8  # of the mean: a range or a noise's effect below this is not judged


@dataclass(frozen=True)
class RunErrors:
    """Of the mean over its range and of the variance, each at its worst node and time."""

    mean: float
    variance: float


class ItoCheck:
    """For a problem with ordinary white noise that multiplies u, and the variance from its first `count` terms."""

    def __init__(self, discretisation: Discretisation, count: int) -> None:
        assembly = discretisation.assembly
        assert assembly.stratonovich is not None
        self._discretisation = discretisation
        self._solves = assembly.stratonovich
        self._terms = assembly.first_terms(min(count, _MOST_TERMS))
        self._pairs = [(term.operator, drift) for term, drift in assembly.ito_drifts if term.operator is not None]
        self._components = discretisation.components

    @cached_property
    def rough_rates(self) -> tuple[float, float]:
        """The largest rates at which Δ, and the whole drift, change a random vector."""
        discretisation = self._discretisation
        end = discretisation.times[-1]
        vector = np.random.default_rng(0).standard_normal(discretisation.dofs)
        varies = any(operator.varying for operator, _ in self._pairs)
        rates = []
        for t in end * _INSTANTS[: len(_INSTANTS) if varies else 1]:
            matrices = self._matrices_at(t)
            loads = self._lacking(matrices, vector), np.sum([drift @ vector for _, drift in matrices], axis=0)
            rates.append([np.abs(self._solves.rates_of(load)).max() for load in loads])
        lacking, whole = np.max(rates, axis=0)
        return float(lacking), float(whole)

    def errors(self) -> RunErrors:
        discretisation = self._discretisation
        if self.rough_rates[0] * discretisation.times[-1] <= _HARMLESS:
            return RunErrors(0.0, 0.0)
        with np.errstate(all="ignore"):  # A run that overflows says so itself.
            found = np.nan_to_num(self._stage_errors(discretisation.without_noise), nan=0.0, posinf=0.0)
        return RunErrors(*np.max(found, axis=0).tolist())

    def _stage_errors(self, discretisation: Discretisation) -> list[tuple[float, float]]:
        order = discretisation.order
        operators = replace(discretisation.operators(0), scheme="euler", factors=FactorCache())
        assembly, times = discretisation.assembly, discretisation.times
        spanned = times[-1] * max(fastest_rate(operators), 1 / times[1])
        count = min(int(np.log(spanned) / np.log(_STAGE_RATIO)) + 1, _MOST_STAGES)
        edges = np.append(0.0, times[-1] / _STAGE_RATIO ** np.arange(count)[::-1])
        growth = max(-growth_of(discretisation, operators).decay, 0.0)

        mean, error = assembly.lift.at(0.0).copy(), np.zeros(discretisation.dofs)
        mean[order] = assembly.initial.get((), error)[order]
        seen = [mean.copy()]
        stages: list[_Stage] = []
        found = []
        for start, end in pairwise(edges):
            steps = int(np.clip(_STAGE_STEPS * growth * (end - start), _STAGE_STEPS, _MOST_STAGE_STEPS))
            stages.append(stage := _Stage(discretisation, operators, start, end, steps))
            matrices = self._matrices_at((start + end) / 2)
            held, source = stage.average(assembly.lift), stage.average(assembly.source.get(()))
            load = stage.length * (stage.average(assembly.drift) @ held + source)
            for _ in range(steps):
                mean = held + stage.solve(assembly.capacity @ (mean - held) + load)
                error = stage.solve(assembly.capacity @ error + stage.length * self._lacking(matrices, mean))
            seen.append(mean)
            if end * _STAGE_RATIO > times[1]:
                ranges = self._largest(np.max(seen, axis=0)) + self._largest(-np.min(seen, axis=0))
                mean_error = np.max(np.abs(error) / (ranges + _ROUNDING * self._largest(np.abs(mean))))
                found.append((float(mean_error), self._variance_error(stages, matrices, mean, error)))
        return found

    def _variance_error(self, stages: list["_Stage"], matrices: list[Any], mean: Array, error: Array) -> float:
        latest = stages[-1]
        loads, load_errors = np.zeros((2, len(mean), len(self._terms)))
        for number, term in enumerate(self._terms):
            loads[:, number] = latest.at_middle(term.additive.get(()))
            if term.operator is not None:
                operator = latest.at_middle(term.operator)
                loads[:, number] += operator @ mean
                load_errors[:, number] = operator @ error
        variance, change = np.zeros((2, len(mean)))
        for stage in stages:
            response = stage.solve(loads)
            response_error = stage.solve(stage.length * self._lacking(matrices, response) + load_errors)
            variance += stage.length * np.sum(response**2, axis=1)
            change += 2 * stage.length * np.sum(response * response_error, axis=1)
        floor = FAINT_NODE * self._largest(variance) + (_ROUNDING * self._largest(np.abs(mean))) ** 2
        return float(np.max(np.abs(change) / np.maximum(variance, floor + np.finfo(float).tiny)))

    def _matrices_at(self, t: float) -> list[Any]:
        """B and its sparse drift for each term, as the run has them."""
        return [[_value_at(self._discretisation, datum, t) for datum in pair] for pair in self._pairs]

    def _lacking(self, matrices: list[Any], vectors: Array) -> Array:
        """Δ times them."""
        products = (self._solves.half_product(noise, noise @ vectors) - drift @ vectors for noise, drift in matrices)
        return np.asarray(sum(products))

    def _largest(self, values: Array) -> Array:
        """At each degree of freedom, the largest value in its component."""
        largest = np.full(self._components.max() + 1, -np.inf)
        np.maximum.at(largest, self._components, values)
        return largest[self._components]


class _Stage:
    """Backward Euler steps of one `length`, with the data averaged from `start` to `end`."""

    def __init__(
        self, discretisation: Discretisation, operators: Operators, start: float, end: float, steps: int
    ) -> None:
        self._discretisation = discretisation
        self.length = (end - start) / steps
        system = operators.on(TimeGrid(np.array([start, end]), np.array([self.length]), np.zeros(1, bool)))
        self._steps, self._factors = system.steps, system.factor(0)

    def solve(self, loads: Array) -> Array:
        """(C − length A)⁻¹ times loads over all degrees of freedom."""
        order = self._discretisation.order
        solution = np.zeros_like(loads)
        solution[order] = self._factors.solve(loads[order])
        return solution

    def average(self, datum: Assembled | None) -> Any:
        if datum is None:
            return 0.0
        parts = self._discretisation.in_time(datum)
        return mixed(parts.values, parts.over(self._steps, False)[0])

    def at_middle(self, datum: Assembled | None) -> Any:
        """A noise's size is not averaged, since only its square counts."""
        return 0.0 if datum is None else _value_at(self._discretisation, datum, self._steps.grid.mean())


def _value_at(discretisation: Discretisation, datum: Assembled, t: float) -> Any:
    value = datum.constant
    for history in discretisation.histories(datum):
        for weight, shape in zip(history.signal.at([t])[0], history.values, strict=True):
            value = weight * shape if value is None else value + weight * shape
    return 0.0 * datum.at(t) if value is None else value
