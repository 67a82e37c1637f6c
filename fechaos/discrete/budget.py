"""How `tol` is shared among the causes of error."""

from dataclasses import dataclass

DEFAULT_TOL = 0.05
#: A measured error above this says only that a few probes ran away. They may lie where no sample ever would.
RUNAWAY_ERROR = 0.95
GIVEN_LIMIT = 0.01  # A user's own grid is reported when its total variance or its mean is further off than this.
#: Whoever sets the steps by hand has named no aim. So one node or flux is warned of only if it is this far off.
GAUGE_LIMIT_BY_HAND = 0.1


@dataclass(frozen=True)
class ErrorBudget:
    """`tol` is a relative root-mean-square error, so it allows the fraction tol² of the variance to be missing."""

    tol: float

    @property
    def truncation(self) -> float:
        """The fraction of the variance that all cuts together may miss, at the upper end of the measured interval."""
        return self.tol**2

    @property
    def truncation_aim(self) -> float:
        """What the estimate itself must reach. With 64 probes the interval's upper end is about 1.8 times that."""
        return 0.55 * self.truncation

    @property
    def gauge(self) -> float:
        """The fraction of its own variance that a node or a flux may miss. With the time grid's error that is 1 %."""
        return 2 * self.truncation

    @property
    def gauge_limit(self) -> float:
        """A node that misses more than this is warned of. The margin is for the scatter of the probes."""
        return 2.5 * self.gauge

    @property
    def series_tail(self) -> float:
        """The part for the terms of a series that are never assembled. It leaves most of the aim to the other cuts."""
        return 0.2 * self.truncation

    @property
    def start(self) -> float:
        """The fraction of its variance at a node or an edge that may be cut from a random start, after time 0."""
        return 0.2 * self.truncation

    @property
    def uncoupled(self) -> float:
        """The part for what multipliers would add to the fine scales of an additive field, which do not feel them."""
        return 0.4 * self.truncation

    @property
    def strictness(self) -> float:
        """Scales a fraction of the variance that was tuned for the default tol."""
        return self.truncation / DEFAULT_TOL**2

    @property
    def probe_mismatch(self) -> float:
        """The part for the difference between the steps of the probes and those of the S-system."""
        return 0.25 * self.truncation

    @property
    def bias(self) -> float:
        """A bound on the relative error that cutting an ordinary product leaves in the variance or the mean."""
        return self.tol / 10

    @property
    def local_variance(self) -> float:
        """The fraction that an additive noise may miss. A point with 1 % of the largest std is then right to 0.1 %."""
        return 4e-5 * self.truncation

    @property
    def time_grid(self) -> float:
        """The relative error that the time grid may cause in the variance, and in the mean over its range."""
        return self.tol / 10

    @property
    def time_grid_aim(self) -> float:
        """What the estimate of that must reach.

        It assumes the scheme's order, and at half order is 0.4 of the truth.
        """
        return 0.5 * self.time_grid

    @property
    def subspace(self) -> float:
        """The subspace's tolerance. Its error is about a tenth of that, so below 1e-4 nothing is won."""
        return max(self.tol / 4, 1e-4)

    @property
    def coarse_subspace(self) -> float:
        """The error of the smaller subspace for the high degrees.

        They hold little, so it costs far less than its square.
        """
        return self.tol / 2.5

    @property
    def coarse_share(self) -> float:
        """The fraction of the variance that may be left to that subspace: 1 % at the default."""
        return self.tol / 5

    @property
    def probe_accuracy(self) -> float:
        """Where a probe's series is cut. That moves the measured fraction by a few thousandths of tol²."""
        return self.tol / 20
