"""The Gaussian field that one additive term with `space` adds to the solution.

On a small mesh its whole covariance is computed: from the eigenvectors where the equation is symmetric and constant,
and otherwise column by column. On a large one, see `slow_modes`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from fechaos.discrete.budget import ErrorBudget
from fechaos.discrete.field_equation import AdditiveField, FieldEquation
from fechaos.discrete.overflow import overflow_error
from fechaos.fem.random_fields.vecchia import EXACT_POINTS
from fechaos.linalg.roots import root_rows
from fechaos.noise.increments import increment_covariance
from fechaos.noise.processes import Custom, is_white
from fechaos.noise.structures import DENSE_LIMIT
from fechaos.solvers.fields.slow_modes import SlowModes
from fechaos.stepping.noise_fields.modal import Eigenmodes, ModalCovariance
from fechaos.stepping.noise_fields.paths import FieldPaths
from fechaos.stepping.noise_fields.stepped import HELD_NUMBERS, SteppedCovariance
from fechaos.stepping.noise_fields.system import KEPT_FACTOR_BYTES
from fechaos.support.errors import InputError
from fechaos.support.progress import Progress
from fechaos.support.types import Array

WHOLE_UNKNOWNS = 5500  # A whole covariance then takes a quarter of a gigabyte, and its eigenvectors under a minute.
LONGEST_SECONDS = 7200.0  # by the cost model. A longer run is refused.
_MODAL_NUMBERS = 1e8  # in the load covariances of all pairs of parts
_MODAL_SPREAD = 1e12  # of the fastest rate over the slowest that matters. Eigenvalues are then still right to 1e-4.
_MODAL_HALVINGS = 2  # to start from. Steps cost next to nothing there,
_MODAL_AIM = 0.1  # so the grid is held to this fraction of the usual aim.
_MOST_STEPS = 20_000  # of a grid that is still halved
_ERROR_OVER_CHANGE = 1.5  # The error of a grid over what halving it changes: 4 / 3 at second order, and a margin.
_PROBED_NODES = 21  # beside the fastest, the most loaded and the average: three whole vectors of eight
_FAINT = 1e-4  # of the largest variance. A smaller one is measured against this.
_FAINT_MODE = 1e-9  # The same for modes, of which the many weak ones add up.
_ROOT_ERROR = 0.01  # of a covariance in space, from which it is warned of
_CHECKED_TIMES = 4  # at which the grid of paths is checked, if nothing else needs stepping


@dataclass
class FieldRows:
    """`rows` over all degrees of freedom, and the errors of the variance, for each saved time from 0."""

    rows: list[Array]
    grid_errors: list[float]
    paths: FieldPaths | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def relative_change(coarse: Array, fine: Array, faint: float = _FAINT) -> float:
    """The largest among variances, or infinity if they overflowed."""
    if not (np.isfinite(coarse).all() and np.isfinite(fine).all()):
        return np.inf
    return float(np.max(np.abs(coarse - fine) / (np.abs(fine) + faint * fine.max() + np.finfo(float).tiny)))


class GaussianPlan:
    """How one term is solved for. Making the plan costs little, and refuses a run that would take too long."""

    def __init__(self, source: AdditiveField, name: str, budget: ErrorBudget, modes: Callable[[], Eigenmodes]) -> None:
        self._source = source
        self._name = name
        self._budget = budget
        self._modes = modes
        self._equation: FieldEquation = source.equation
        self._times = times = source.equation.times
        self._size = size = len(source.equation.order)
        self._dofs = source.equation.discretisation.dofs
        parts = len(source.factors)
        self._is_modal = (
            size <= WHOLE_UNKNOWNS
            and not source.equation.drift.histories
            and source.equation.solver.is_symmetric
            and parts * (parts + 1) / 2 * size**2 <= _MODAL_NUMBERS
            and source.equation.rates.max() * times[-1] < _MODAL_SPREAD
        )
        last = self._stepped(times[-1], 0)
        seconds = 2 * size * last.pass_seconds
        self._slow_modes = None
        if size > WHOLE_UNKNOWNS:
            self._slow_modes = SlowModes(source, name, budget, last.pass_seconds)
            seconds = self._slow_modes.seconds
        elif not self._is_modal:
            seconds *= len(times) - 1
        if not self._is_modal and seconds > LONGEST_SECONDS:
            raise InputError(
                f"{name} would take about {seconds / 3600:.0f} hours on {size:,} unknowns at {len(times) - 1:,} saved "
                "times. Save fewer times, or use a coarser mesh."
            )

    @property
    def kept_bytes(self) -> float:
        """Of the result."""
        rows = self._size if self._slow_modes is None else self._slow_modes.most_rows
        return 8.0 * rows * self._dofs * (len(self._times) - 1)

    @property
    def working_bytes(self) -> float:
        factor_bytes = float(self._equation.solver.analysis.factor_bytes)
        stepping = 3 * 8.0 * HELD_NUMBERS * min(1.0, self._size / 1000) + 2 * factor_bytes
        stepping += min(KEPT_FACTOR_BYTES, 64 * factor_bytes)
        if self._slow_modes is not None:
            return stepping + self._slow_modes.working_bytes
        parts = len(self._source.factors) if self._is_modal else 0
        return stepping + 8.0 * self._size**2 * (5 + parts * (parts + 1) / 2)

    def run(self, progress: Progress) -> FieldRows:
        with np.errstate(over="ignore", invalid="ignore"):
            progress.stage(f"Solving for {self._name.lower()}", len(self._times) - 1)
            found = self._by_modes(progress) if self._is_modal else self._by_steps(progress)
        self._equation.solver.forget()
        if (error := self._source.field.root_error()) > _ROOT_ERROR:
            found.warnings.append(
                f"The covariance in space of {self._name.lower()} is off by about {100 * error:.2g} %, and so may the "
                "variance be: on a large mesh each node is predicted from its neighbours, which suits it badly. "
                f"Use a mesh of at most {EXACT_POINTS:,} nodes."
            )
        return found

    def _by_modes(self, progress: Progress) -> FieldRows:
        source, modes = self._source, self._modes()
        loads = modes.load_covariances(source.system(source.grid(self._times[:2], 0)))

        def covariance(t: float, halvings: int) -> ModalCovariance:
            grid = source.grid([0.0, t], halvings)
            return ModalCovariance(source.system(grid), increment_covariance(source.noise, grid.times), modes, loads)

        found = FieldRows([np.zeros((0, self._dofs))], [0.0])
        aim = _MODAL_AIM * self._budget.time_grid
        for t in self._times[1:]:
            halvings, error = self._halved(
                t, lambda t, own: covariance(t, own).variances(), _MODAL_HALVINGS, aim, _FAINT_MODE
            )
            found.rows.append(self._equation.spread(covariance(t, halvings).rows()))
            found.grid_errors.append(error)
            progress.tick()
        if len(self._times) > 2:
            checked = self._times[np.unique(np.linspace(1, len(self._times) - 1, _CHECKED_TIMES).astype(int))]
            found.paths = self._paths(max(self._stepped_halvings(t, 0)[0] for t in checked))
        found.notes.append(f"{self._name}: its whole covariance, from the {self._size:,} modes of the mesh.")
        return found

    def _by_steps(self, progress: Progress) -> FieldRows:
        found = FieldRows([np.zeros((0, self._dofs))], [0.0])
        levels = [0]
        for t in self._times[1:]:
            halvings, error = self._stepped_halvings(t, max(levels[-1] - 1, 0))
            levels.append(halvings)
            found.grid_errors.append(error)
            if self._slow_modes is None:
                found.rows.append(self._equation.spread(self._stepped(t, halvings).rows()))
            else:
                self._slow_modes.add(self._stepped(t, halvings))
            progress.tick()
        paths = self._paths(max(levels))
        found.paths = paths if len(self._times) > 2 else None
        if self._slow_modes is None:
            found.notes.append(f"{self._name}: its whole covariance, on {self._size:,} unknowns.")
        elif paths is None:
            raise InputError(
                f"{self._name} needs paths of over {DENSE_LIMIT:,} time steps on a mesh of this size, which only "
                "white noise in time allows. Save fewer times, or use a coarser mesh."
            )
        else:
            rows, note, warnings = self._slow_modes.sample(paths, progress)
            found.rows += rows
            found.notes.append(note)
            found.warnings += warnings
        return found

    def _stepped(self, t: float, halvings: int) -> SteppedCovariance:
        if self._equation.drift.histories:
            self._equation.solver.forget()  # No two grids share an LU.
        grid = self._source.grid([0.0, t], halvings)
        return SteppedCovariance(self._source.system(grid), increment_covariance(self._source.noise, grid.times))

    def _stepped_halvings(self, t: float, least: int) -> tuple[int, float]:
        def variances(t: float, halvings: int) -> Array:
            return self._stepped(t, halvings).variances(self._probes)

        return self._halved(t, variances, least, self._budget.time_grid, _FAINT)

    def _halved(
        self, t: float, variances: Callable[[float, int], Array], least: int, aim: float, faint: float
    ) -> tuple[int, float]:
        """How often the grid up to t must be halved for these variances, and their error then."""
        most_steps = DENSE_LIMIT if isinstance(self._source.noise, Custom) else _MOST_STEPS
        steps = len(self._source.grid([0.0, t], 0))
        halvings = max(min(least, int(np.log2(most_steps / steps)) - 1), 0)
        at = partial(variances, t)
        coarse = at(halvings)
        while True:
            fine = at(halvings + 1)
            error = _ERROR_OVER_CHANGE * relative_change(coarse, fine, faint)
            if error <= aim:
                return halvings, error
            is_last = steps * 2 ** (halvings + 2) > most_steps
            if not np.isfinite(fine).all() and (is_last or not np.isfinite(coarse).all()):
                raise overflow_error()
            if is_last:
                return halvings + 1, error / _ERROR_OVER_CHANGE
            coarse, halvings = fine, halvings + 1

    @cached_property
    def _probes(self) -> Array:
        """Test vectors for the values at some nodes, and for the average."""
        equation = self._equation
        loads = sum(abs(factor) @ np.ones(factor.shape[1]) for factor in self._source.factors)
        spread = np.linspace(0, self._size - 1, _PROBED_NODES).astype(int)
        nodes = [*np.argsort(equation.order)[spread], np.argmax(equation.rates), np.argmax(loads)]
        probes = np.zeros((self._size, len(nodes) + 1))
        probes[nodes, np.arange(len(nodes))] = 1.0
        probes[:, -1] = equation.mass.diagonal() / equation.mass.diagonal().sum()
        return probes

    def _paths(self, halvings: int) -> FieldPaths | None:
        """None if the noise is coloured and there are too many steps for its covariance matrix."""
        source = self._source
        grid = source.grid(self._times, halvings)
        time_root = None
        if not is_white(source.noise):
            if len(grid) > DENSE_LIMIT:
                return None
            time_root = root_rows(increment_covariance(source.noise, grid.times).dot(np.eye(len(grid))), floor=1e-100)
        if self._equation.drift.histories:
            self._equation.solver.forget()
        return FieldPaths(source.system(grid), time_root, grid.steps_before(self._times), self._equation.order)
