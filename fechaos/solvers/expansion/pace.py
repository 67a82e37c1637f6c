"""How fast the search for `tol` lowers its threshold, and when it gives up.

The missing variance falls about as the power 2/3 of the threshold, and as some power of the number of indices, which
the rounds so far show.
"""

from collections.abc import Callable

import numpy as np

from fechaos.discrete.budget import DEFAULT_TOL, ErrorBudget
from fechaos.solvers.expansion.stages import Stage, Trial
from fechaos.stepping.operators import Operators
from fechaos.support.types import Array

_FIRST_FRACTION = 0.25  # of the aim: weak noise then passes in one round
_SMALLEST_FIRST = 1e-7  # A first round below this would be large, and chosen with nothing measured.
_LOWEST_FRACTION = 1e-7  # of the budget: it would take more such indices to matter than any set can have
_THRESHOLD_POWER = 1.5
_OVERSHOOT = 0.75  # of the aim, so that the next round is most often the last
_FACTORS = (0.04, 0.5)  # of the threshold in one round: less outruns the fitted gains, and more adds too little
_BIAS_FACTOR = 0.1  # of the threshold, while the bias is unknown or too large: the next set then misses a quarter
_FLOOR_FRACTION = 0.1  # of what no index can remove: the rest is not pursued further than this
_AT_FLOOR = 1.3  # times that floor is as near as the probes can tell
_STALL_GROWTH = 16  # A set that has grown so many times, and by the next number of indices,
_STALL_INDICES = 1000
_STALL_GAIN = 0.7  # and has kept this much of its error, has met something that indices do not mend.
_UNCONVERGED = 0.5  # While more of the variance is missing, strong noise shows no gain, though it is making one.
_TREND_GROWTH = 3  # Sets must differ by this factor for their errors to show a trend.
_HOPELESS_FACTOR = 3  # times the limit on indices. The trend seldom errs by more.
_PATIENT_SECONDS = 1.0  # A set that costs less than this is worth one more round in any case.
_PATIENCE_SECONDS = 8.0  # for one pass over all stages. The whole search takes about three times that.
_TIGHT_PATIENCE = 2.5  # times that, for a user who asks for more than the default
_PATIENCE_COLUMNS = 2e5  # steps of one column on the full mesh, if they take longer: some hundred solves without noise
_PATIENT_FRAMES = 100  # More saved times than these get more time in proportion.
_LEAST_GROWTH = (1.3, 4.0)  # of a set from one round to the next, by the trend


def patience(budget: ErrorBudget, full: Operators, frames: int) -> float:
    """The seconds that one index set may cost, by the model."""
    seconds = max(_PATIENCE_SECONDS, _PATIENCE_COLUMNS * full.space.column_seconds) * max(frames / _PATIENT_FRAMES, 1.0)
    return seconds * (_TIGHT_PATIENCE if budget.tol < DEFAULT_TOL else 1.0)


class Pace:
    """It follows the worst stage through the rounds: the size of each set, and the fraction that it missed."""

    def __init__(self, budget: ErrorBudget) -> None:
        self._budget = budget
        self._aim = budget.truncation_aim
        self.first_threshold = max(_FIRST_FRACTION * self._aim, _SMALLEST_FIRST)
        self.lowest_threshold = _LOWEST_FRACTION * budget.truncation
        self._rounds: list[tuple[int, float]] = []
        self._worst: Stage | None = None
        self._floor = 0.0  # the part of its error that no index can remove
        self._is_biased = False

    def record(self, size: int, failed: dict[Stage, Trial], floors: Callable[[Stage], Array]) -> None:
        """Take in a round. If the worst stage so far has passed, the trend begins anew."""
        if self._worst not in failed:
            self._rounds = []
        self._worst = max(failed, key=lambda stage: failed[stage].missing.max())
        self._rounds.append((size, float(failed[self._worst].missing.max())))
        self._floor = float(floors(self._worst).max())
        self._is_biased = max(trial.bias for trial in failed.values()) > self._budget.bias

    def threshold_factor(self, held_back: bool) -> float:
        """For the next round. A set that was `held_back` by its degree has more to add at the same threshold."""
        wanted = _OVERSHOOT * max(self._aim - self._floor, _FLOOR_FRACTION * self._floor)
        removable = max(self._rounds[-1][1] - self._floor, wanted / 2)
        factor = 1.0 if held_back else float(np.clip((wanted / removable) ** _THRESHOLD_POWER, *_FACTORS))
        return min(factor, _BIAS_FACTOR) if self._is_biased else factor

    def has_stalled(self) -> bool:
        """Whether more indices have stopped helping."""
        size, missing = self._rounds[-1]
        if self._floor > self._aim and missing < _AT_FLOOR * self._floor:
            return True
        return missing < _UNCONVERGED and any(
            size > _STALL_GROWTH * earlier + _STALL_INDICES and missing > _STALL_GAIN * missed
            for earlier, missed in self._rounds
        )

    def least_size(self) -> float:
        """The size that the next set should have at least, once two rounds show a trend."""
        if len(self._rounds) < 2:
            return 0.0
        (before, missed), (size, missing) = self._rounds[-2:]
        if not self._floor < missing < missed < _UNCONVERGED:
            return _LEAST_GROWTH[0] * size
        power = np.log(missed / missing) / np.log(size / before)
        return size * float(np.exp(np.clip(np.log(missing / self._aim) / power, *np.log(_LEAST_GROWTH))))

    def is_hopeless(self, most_indices: int, index_seconds: float) -> bool:
        """Whether the trend puts the aim far beyond `most_indices`, and further rounds would be slow."""
        size, missing = self._rounds[-1]
        earlier = [pair for pair in self._rounds if _TREND_GROWTH * pair[0] <= size]
        if not earlier or size * index_seconds < _PATIENT_SECONDS:
            return False
        # The odds of missing to held go on falling where the fraction itself is close to 1.
        odds = [fraction / max(1 - fraction, np.finfo(float).eps) for fraction in (earlier[-1][1], missing)]
        power = np.log(odds[0] / odds[1]) / np.log(size / earlier[-1][0])
        return bool(power * np.log(_HOPELESS_FACTOR * most_indices / size) < np.log(odds[1] / self._aim))
