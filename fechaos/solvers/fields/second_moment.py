"""The covariance P of u under noises that are all white in time, and of which some are fields in space.

With the mean μ, Itô's rule closes the equation of P:

    C P' Cᵀ = A P Cᵀ + C P Aᵀ + Q,    Q = Σ E (B u + G)(B u + G)ᵀ.

For a term that is white in space the sum runs over the quadrature points, and Q_ij = ∫ E (m u + g)² φ_i φ_j dx. With a
covariance c in space, Q_ij = ∬ c(x, y) E (m u + g)(x) (m u + g)(y) φ_i(x) φ_j(y) dx dy.

A step is that of Crank–Nicolson on both sides of P. Q is the average over its two ends, the later one predicted.

A linear element has the variance right at its nodes, but lacks the roughness between them, which would cost the first
order in h. So there it is the variance that is interpolated, and not u.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from fechaos.discrete.budget import ErrorBudget
from fechaos.discrete.field_equation import FieldEquation, InTime
from fechaos.fem.assembled import Assembled
from fechaos.fem.assembly import AssembledTerm
from fechaos.fem.histories.placed_field import PlacedField
from fechaos.fem.noise_field import NoiseField
from fechaos.fem.random_fields.vecchia import covariance_block
from fechaos.linalg import costs
from fechaos.linalg.roots import root_rows
from fechaos.noise.processes import is_white
from fechaos.solvers.fields.gaussian import FieldRows, overflow_error, relative_change
from fechaos.stepping.fields.system import mixed
from fechaos.stepping.grid import TimeGrid
from fechaos.support.progress import Progress
from fechaos.support.types import Array

MOST_POINTS = (
    2500  # degrees of freedom, or quadrature points. A step then takes half a second, and a run has a few hundred.
)
_PAIR_SECONDS = 2e-8  # in a step, for a pair of quadrature points of a correlated field
_SECONDS = 240.0  # by the cost model, for a grid that is still tried
_MATRICES = 8  # of the size of P that a step holds
_LINEAR_FUNCTIONS = 2  # in a cell of a scalar linear element
_SOLVES = 4  # with as many columns as P, in a step


class _Datum:
    """A matrix, a vector or a field's values, in the steps of one grid at a time."""

    def __init__(self, equation: FieldEquation, datum: Assembled) -> None:
        self.in_time = InTime(equation.discretisation, datum)
        self._weights = np.zeros((0, 0))

    def use(self, grid: TimeGrid) -> None:
        self._weights = self.in_time.weights(grid)

    def __getitem__(self, step: int) -> Any:
        return mixed(self.in_time.values, self._weights[step])


class _AtPoints:
    """A field with a covariance, in a scalar equation, at all pairs of quadrature points."""

    def __init__(self, field: NoiseField, order: Array) -> None:
        assert field.covariance is not None
        cells, interpolation = field.cells, field.interpolation
        self._shape = cells.basis.dx.shape
        self._values = sp.csr_matrix(field.by_point(np.array(cells.values)[:, 0]).T)
        self._free_values = self._values[:, order]
        self._tests = field.by_point(np.array(cells.tests)[:, 0] * cells.basis.dx)[order]
        self._covariance = (
            interpolation @ (interpolation @ covariance_block(field.covariance, field.points, field.points)).T
        )
        self.pairs = self._covariance.size

    def load_covariance(
        self, multiplier: Array | float, additive: Array | float, mean: Array, covariance: Array
    ) -> Array:
        scale, offset = (np.broadcast_to(values, (1, *self._shape)).ravel() for values in (multiplier, additive))
        scaled = sp.diags(scale) @ self._free_values
        sizes = scale * (self._values @ mean) + offset
        products = scaled @ (scaled @ covariance).T
        products += np.outer(sizes, sizes)
        products *= self._covariance
        return self._tests @ (self._tests @ products).T


class SecondMoment:
    """For a problem with the assembled `terms`, against which there is no `obstacle`."""

    def __init__(self, equation: FieldEquation, terms: list[AssembledTerm], budget: ErrorBudget) -> None:
        assembly = equation.discretisation.assembly
        self._equation = equation
        self._budget = budget
        self._data: list[_Datum] = []
        self._drift = self._datum(assembly.drift)
        self._source = self._datum(assembly.source.get(()))
        self._plain = [
            (self._datum(term.operator), self._datum(term.additive.get(()))) for term in terms if term.field is None
        ]
        fields = [
            (term.field, self._values(term.field.multiplier), self._values(term.field.additive))
            for term in terms
            if term.field is not None
        ]
        self._white = [(field.cells, multiplier, additive) for field, multiplier, additive in fields if field.is_white]
        self._correlated = [
            (_AtPoints(field, equation.order), multiplier, additive)
            for field, multiplier, additive in fields
            if not field.is_white
        ]
        self._lift = InTime(equation.discretisation, assembly.lift)
        start = [vector for index, vector in assembly.initial.items() if index]
        self._start = np.zeros((len(start), equation.discretisation.dofs))
        self._start[:, equation.order] = np.reshape(start, self._start.shape)[:, equation.order]

    @property
    def kept_bytes(self) -> float:
        return 8.0 * self._equation.discretisation.dofs**2 * (len(self._equation.times) - 1)

    @property
    def working_bytes(self) -> float:
        pairs = sum(points.pairs for points, _, _ in self._correlated)
        return 8.0 * _MATRICES * (self._equation.discretisation.dofs**2 + pairs)

    def run(self, progress: Progress) -> FieldRows:
        equation = self._equation
        size = len(equation.order)
        step_seconds = _SOLVES * size * costs.sparse_step_seconds(size, equation.solver.analysis.factor_entries)
        step_seconds += sum(_PAIR_SECONDS * points.pairs for points, _, _ in self._correlated)
        grid = equation.grid(equation.times, [self._lift, *(datum.in_time for datum in self._data)], from_start=True)
        with np.errstate(over="ignore", invalid="ignore"):
            coarse = [covariance.diagonal().copy() for covariance in self._covariances(grid, progress)]
            while True:
                grid = grid.split(2)
                found = list(self._covariances(grid, progress))
                fine = [covariance.diagonal().copy() for covariance in found]
                # The fastest modes lag, and make the steps of first order. The error is then the last change.
                errors = [relative_change(*pair) for pair in zip(coarse, fine, strict=True)]
                if max(errors) <= self._budget.time_grid or 2 * len(grid) * step_seconds > _SECONDS:
                    break
                if not np.isfinite(fine).all() and not np.isfinite(coarse).all():
                    break
                coarse = fine
                found.clear()
        if not np.isfinite(fine).all():
            raise overflow_error()
        rows = [self._start]
        while found:
            rows.append(equation.spread(root_rows(found.pop(0))))
        note = f"All noises together: the closed equation of the second moment, in {len(grid):,} steps."
        return FieldRows(rows, [0.0, *errors], notes=[note])

    def _datum(self, datum: Assembled | None) -> _Datum | None:
        if datum is None:
            return None
        self._data.append(_Datum(self._equation, datum))
        return self._data[-1]

    def _values(self, placed: PlacedField | None) -> _Datum | None:
        return None if placed is None else self._datum(Assembled.linear_in(placed, placed.field.kind.widen))

    def _covariances(self, grid: TimeGrid, progress: Progress) -> Iterator[Array]:
        """P over the unknowns at each saved time after 0."""
        equation = self._equation
        discretisation, order, solver = equation.discretisation, equation.order, equation.solver
        assembly = discretisation.assembly
        assert self._drift is not None
        for datum in self._data:
            datum.use(grid)
        solver.forget()
        weights = equation.drift.weights(grid)
        saved_steps = set(grid.steps_before(equation.times).tolist())
        mean = discretisation.whole_mean(assembly.initial.get((), np.zeros(discretisation.dofs))[order], 0.0)
        covariance = self._start[:, order].T @ self._start[:, order]
        progress.stage("Stepping the second moment", len(grid))
        for step, length in enumerate(grid.lengths):
            factor = solver.factor(length, weights[step])
            half_drift = length / 2 * self._drift[step]
            later_mean = discretisation.whole_mean(np.zeros(len(order)), grid.times[step + 1])
            load = assembly.capacity @ (mean - later_mean) + half_drift @ (mean + later_mean)
            later_mean[order] = factor.solve(
                (load if self._source is None else load + length * self._source[step])[order]
            )

            explicit = solver.capacity + length / 2 * mixed(solver.drifts, weights[step])
            carried = explicit @ (explicit @ covariance).T
            early = length / 2 * self._load_covariance(step, mean, covariance)
            predicted = factor.solve(factor.solve(carried + 2 * early).T)
            late = length / 2 * self._load_covariance(step, later_mean, predicted)
            covariance = factor.solve(factor.solve(carried + early + late).T)
            mean = later_mean
            progress.tick()
            if step + 1 in saved_steps:
                yield (covariance + covariance.T) / 2

    def _load_covariance(self, step: int, mean: Array, covariance: Array) -> Array:
        """Q over the unknowns."""
        equation = self._equation
        order, size = equation.order, len(equation.order)
        place = np.full(len(mean), -1)
        place[order] = np.arange(size)
        total = np.zeros((size, size))
        for cells, multiplier, additive in self._white:
            # Axes: i, j, k and l are local functions, c components, e cells and q quadrature points.
            dofs, tests, values = cells.basis.element_dofs, np.array(cells.tests), np.array(cells.values)
            rows, columns = np.broadcast_arrays(place[dofs][:, None], place[dofs][None])
            free = (rows >= 0) & (columns >= 0)
            products = np.einsum("iceq,jceq->ijeq", tests, values) * (0.0 if multiplier is None else multiplier[step])
            loads = np.einsum("ijeq,je->ieq", products, mean[dofs])
            if additive is not None:
                loads += np.sum(tests * additive[step], axis=1)
            local = np.where(free, covariance[rows, columns], 0.0)
            if len(dofs) == _LINEAR_FUNCTIONS:
                local[0, 1] = local[1, 0] = (local[0, 0] + local[1, 1]) / 2
            carried = np.einsum("ikeq,kle->ileq", products, local)
            at_points = np.einsum("ileq,jleq->ijeq", carried, products) + loads[:, None] * loads[None]
            np.add.at(total, (rows[free], columns[free]), np.sum(at_points * cells.basis.dx, axis=-1)[free])
        for points, multiplier, additive in self._correlated:
            scale, offset = (0.0 if datum is None else datum[step] for datum in (multiplier, additive))
            total += points.load_covariance(scale, offset, mean, covariance)
        for operator, additive in self._plain:
            load = np.zeros(len(mean)) if additive is None else additive[step]
            if operator is not None:
                matrix: sp.csr_matrix = operator[step]
                load = load + matrix @ mean
                matrix = equation.restricted(matrix)
                total += matrix @ (matrix @ covariance).T
            total += np.outer(load[order], load[order])
        return total


def obstacle(terms: list[AssembledTerm], dofs: int) -> str | None:
    """Why the second moment cannot be solved for, or None if it can."""
    for number, term in enumerate(terms):
        field = term.field
        if not is_white(term.noise):
            return f"term {number} is not White() in time"
        if not term.only_multiplies or (field is not None and field.transport is not None):
            return f"term {number} has a transport or an operator"
        if field is None or field.is_white:
            continue
        if field.multiplier is not None and term.term.product == "ordinary":
            return f"term {number} has a covariance in space and the ordinary product"
        if field.cells.components > 1:
            return f"term {number} has a covariance in space and u has several components"
        if field.cells.basis.dx.size > MOST_POINTS:
            return f"term {number} has a covariance in space on over {MOST_POINTS:,} quadrature points"
    return f"there are over {MOST_POINTS:,} degrees of freedom" if dofs > MOST_POINTS else None
