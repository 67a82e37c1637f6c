"""The Gaussian field that one additive term with `space` adds to the solution.

On a small mesh its whole covariance is computed: from the eigenvectors where the equation is symmetric and constant,
and otherwise column by column. On a large one, see `slow_modes`.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from fechaos.discrete.budget import ErrorBudget
from fechaos.discrete.field_grid import AdditiveField
from fechaos.discrete.halving import affordable_halvings, halved_until, relative_change
from fechaos.discrete.plan import Route
from fechaos.discrete.scales import local_rates
from fechaos.fem.random_fields.vecchia import EXACT_POINTS
from fechaos.linalg.roots import root_rows
from fechaos.noise.increments import increment_covariance
from fechaos.noise.processes import Custom, is_white
from fechaos.noise.structures import DENSE_LIMIT
from fechaos.results.models.fields import FieldPart
from fechaos.solvers.findings import Findings
from fechaos.solvers.noise_fields.slow_modes import SlowModes
from fechaos.stepping.noise_fields.modal import Eigenmodes, ModalCovariance
from fechaos.stepping.noise_fields.paths import FieldPaths
from fechaos.stepping.noise_fields.stepped import HELD_NUMBERS, SteppedCovariance
from fechaos.stepping.noise_fields.system import crank_nicolson
from fechaos.stepping.scheme import ERROR_OVER_CHANGE
from fechaos.support.errors import InputError
from fechaos.support.progress import Progress
from fechaos.support.scales import FAINT_VARIANCE
from fechaos.support.types import Array

_LONGEST_SECONDS = 7200.0  # by the cost model. A longer run is refused.
_MODAL_HALVINGS = 2  # to start from. Steps cost next to nothing there,
_MODAL_AIM = 0.1  # so the grid is held to this fraction of the usual aim.
_MOST_STEPS = 20_000  # of a grid that is still halved
_PROBED_NODES = 21  # beside the fastest, the most loaded and the average: three whole vectors of eight
_FAINT_MODE = 1e-9  # of the largest variance of a mode. The many weak ones add up, so each is judged this far down.
_ROOT_ERROR = 0.01  # of a covariance in space, from which it is warned of
_CHECKED_TIMES = 4  # at which the grid of paths is checked, if nothing else needs stepping


class GaussianField:
    """For the term of this `number`, by one of the plan's Gaussian routes."""

    def __init__(
        self, number: int, source: AdditiveField, route: Route, budget: ErrorBudget, modes: Callable[[], Eigenmodes]
    ) -> None:
        self._number = number
        self._source = source
        self._is_modal = route is Route.EIGENVECTORS
        self._budget = budget
        self._modes = modes
        self._discretisation = source.discretisation
        self._times = times = source.discretisation.times
        self._size = size = source.operators.size
        pass_seconds = self._stepped(times[-1], 0).pass_seconds
        self._slow_modes = SlowModes(source, number, budget, pass_seconds) if route is Route.SAMPLED else None
        seconds = 2 * size * pass_seconds * (len(times) - 1) if self._slow_modes is None else self._slow_modes.seconds
        if not self._is_modal and seconds > _LONGEST_SECONDS:
            raise InputError(
                f"Term {number} would take about {seconds / 3600:.0f} hours on {size:,} unknowns at "
                f"{len(times) - 1:,} saved times. Save fewer times, or use a coarser mesh."
            )

    @property
    def kept_bytes(self) -> float:
        """Of the result."""
        rows = self._size if self._slow_modes is None else self._slow_modes.most_rows
        return 8.0 * rows * self._discretisation.dofs * (len(self._times) - 1)

    @property
    def working_bytes(self) -> float:
        stepping = 3 * 8.0 * HELD_NUMBERS * min(1.0, self._size / 1000) + 2 * self._discretisation.space.factor_bytes
        if self._slow_modes is not None:
            return stepping + self._slow_modes.working_bytes
        parts = len(self._source.factors) if self._is_modal else 0
        return stepping + 8.0 * self._size**2 * (5 + parts * (parts + 1) / 2)

    def solve(self, findings: Findings, progress: Progress) -> tuple[FieldPart, list[float]]:
        """With the errors of its time grids at each saved time from 0."""
        part, errors = FieldPart(self._number, [np.zeros((0, self._discretisation.dofs))]), [0.0]
        progress.stage(f"Solving for term {self._number}", len(self._times) - 1)
        halvings = (self._by_modes if self._is_modal else self._by_steps)(part.rows, errors, progress)
        paths = self._paths(halvings) if len(self._times) > 2 or self._slow_modes is not None else None
        if self._slow_modes is not None:
            if paths is None:
                raise InputError(
                    f"Term {self._number} needs paths of over {DENSE_LIMIT:,} time steps on a mesh of this size, which "
                    "only white noise in time allows. Save fewer times, or use a coarser mesh."
                )
            part.rows += self._slow_modes.sample(paths, findings, progress)
        if paths is not None and len(self._times) > 2:
            part.stepped = paths.with_new_factors()
        if (error := self._source.field.root_error()) > _ROOT_ERROR:
            findings.warnings.append(
                f"The covariance in space of term {self._number} is off by about {100 * error:.2g} %, and so may the "
                "variance be: on a large mesh each node is predicted from its neighbours, which suits it badly. "
                f"Use a mesh of at most {EXACT_POINTS:,} nodes."
            )
        return part, errors

    def _by_modes(self, rows: list[Array], errors: list[float], progress: Progress) -> int:
        """Appends to the `rows` and the `errors`, and returns the halvings that the grid of paths needs."""
        source, modes = self._source, self._modes()
        loads = modes.load_covariances(source.on(source.grid(self._times[:2], 0)))

        def covariance(t: float, halvings: int) -> ModalCovariance:
            grid = source.grid([0.0, t], halvings)
            return ModalCovariance(source.on(grid), increment_covariance(source.noise, grid.times), modes, loads)

        def variances(t: float, halvings: int) -> Array:
            return covariance(t, halvings).variances()

        for t in self._times[1:]:
            halvings, error = self._halved(t, variances, _MODAL_HALVINGS, _MODAL_AIM, _FAINT_MODE)
            rows.append(self._discretisation.spread_rows(covariance(t, halvings).rows()))
            errors.append(error)
            progress.tick()
        checked = self._times[np.unique(np.linspace(1, len(self._times) - 1, _CHECKED_TIMES).astype(int))]
        return max(self._halved(t, self._probed, 0)[0] for t in checked) if len(self._times) > 2 else 0

    def _by_steps(self, rows: list[Array], errors: list[float], progress: Progress) -> int:
        """The same, but the rows of slow modes come later."""
        levels = [0]
        for t in self._times[1:]:
            halvings, error = self._halved(t, self._probed, max(levels[-1] - 1, 0))
            levels.append(halvings)
            errors.append(error)
            if self._slow_modes is None:
                rows.append(self._discretisation.spread_rows(self._stepped(t, halvings).rows()))
            else:
                self._slow_modes.add(self._stepped(t, halvings))
            progress.tick()
        return max(levels)

    def _stepped(self, t: float, halvings: int) -> SteppedCovariance:
        source = self._source
        grid = source.grid([0.0, t], halvings)
        field = source.on(grid)
        adjoint = field.system if source.operators.is_symmetric else crank_nicolson(source.operators.adjoint, grid)
        return SteppedCovariance(field, adjoint, increment_covariance(source.noise, grid.times))

    def _probed(self, t: float, halvings: int) -> Array:
        return self._stepped(t, halvings).variances(self._probes)

    def _halved(
        self,
        t: float,
        variances: Callable[[float, int], Array],
        least: int,
        share: float = 1.0,
        faint: float = FAINT_VARIANCE,
    ) -> tuple[int, float]:
        """How often the grid up to t must be halved to err by a `share` of the usual aim, and its error then."""
        most_steps = DENSE_LIMIT if isinstance(self._source.noise, Custom) else _MOST_STEPS
        most = affordable_halvings(len(self._source.grid([0.0, t], 0)), most_steps)
        aim, change = share * self._budget.time_grid / ERROR_OVER_CHANGE, partial(relative_change, faint=faint)
        halvings, changed = halved_until(partial(variances, t), aim, most, change, min(least, most))
        return (halvings, ERROR_OVER_CHANGE * changed) if changed <= aim else (halvings + 1, changed)

    @cached_property
    def _probes(self) -> Array:
        """Test vectors for the values at some nodes, and for the average."""
        loads = sum(abs(factor) @ np.ones(factor.shape[1]) for factor in self._source.factors)
        spread = np.argsort(self._discretisation.order)[np.linspace(0, self._size - 1, _PROBED_NODES).astype(int)]
        nodes = [*spread, np.argmax(local_rates(self._source.operators)), np.argmax(loads)]
        probes, volumes = np.zeros((self._size, len(nodes) + 1)), self._discretisation.space.root_volumes[:, 0] ** 2
        probes[nodes, np.arange(len(nodes))] = 1.0
        probes[:, -1] = volumes / volumes.sum()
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
        return FieldPaths(source.on(grid), time_root, grid.steps_before(self._times), self._discretisation.order)
