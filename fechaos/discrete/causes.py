"""Two statements that defeat a run, told from the problem alone: a coefficient that turns negative, and a huge Robin h.

A mode that decays at the rate λ, and that a noise multiplies by β dX, changes by exp(β X(t) − λ t). Its mean square
changes by exp(2 β² Var X(t) − 2 λ t), and with the Wick product by half that first part. The rates are taken as
Rayleigh quotients of a few shapes, so the true ones are at least as extreme.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fechaos.discrete.overflow import Overflow
from fechaos.discrete.scales import SPANS
from fechaos.fem.assembly import AssembledTerm, Assembly
from fechaos.fem.histories.scan import ordinary_time
from fechaos.noise.increments import increment_covariance
from fechaos.noise.processes import Frozen, is_white
from fechaos.support.errors import InputError
from fechaos.support.types import Array

_ROBIN_LIMIT = 1e14  # of its rate times the run, from which the shortest step that floats hold is too long for it
_MOST_TERMS = 64  # that are looked at. Those of a series beyond are weaker.
_SWELLING = 10.0  # e-folds by which a mode must grow to take over the solution
_SAFE_DEVIATIONS = 8.0  # of the noise. A tail that far out is beyond the degrees that a run needs.
_POWER_STEPS = 20  # bring a rough vector within about a tenth of an operator's fastest rate


@dataclass(frozen=True)
class NegativeCoefficient:
    """Term `number` makes a mode swell when its noise is so many standard `deviations` out."""

    number: int
    term: AssembledTerm
    deviations: float

    def __str__(self) -> str:
        what = "decay rate" if self.term.only_multiplies else "diffusion or other damping"
        message = (
            f"Term {self.number} makes a {what} fluctuate so much that it turns negative: the noise is Gaussian, and "
            f"at {self.deviations:.2g} standard deviations it outweighs the mean coefficient. Modes then grow, and the "
            f"variance with them. Make that term under {self.deviations / _SAFE_DEVIATIONS:.2g} times as large."
        )
        if isinstance(self.term.noise, Frozen):
            message += " For an uncertain constant, solve once for each of some values from a law that stays positive."
        if isinstance(self.term.noise, Frozen) and not self.term.ordinary:
            message += " The Wick product, which is the default, does not model such a constant."
        return message


def negative_coefficient(assembly: Assembly, count: int, t_end: float) -> NegativeCoefficient | None:
    """The worst of the first `count` terms, if any makes the variance of a damped mode swell within the run."""
    if assembly.drift.varying:
        return None
    spans = t_end * SPANS
    found = []
    for number, term in enumerate(assembly.first_terms(min(count, _MOST_TERMS))):
        if not _may_turn_negative(term):
            continue
        decays, sizes = _rates(assembly, term)
        damped = (decays * t_end > 1) & (sizes > 0)
        if not damped.any():
            continue
        decays, sizes = decays[damped], sizes[damped]
        # The mode with the largest ratio suffers most from a slow noise, and a faster one from a fast noise.
        modes = [np.argmax(sizes / decays), np.argmax(sizes**2 / decays)]
        variances = increment_covariance(term.noise, np.append(0.0, spans)).path_variance()[1:]
        spreads = np.outer(sizes[modes], np.sqrt(np.maximum(variances, np.finfo(float).tiny)))
        folds = np.outer(decays[modes], spans)
        if np.max((2 if term.ordinary else 1) * spreads**2 - 2 * folds) > 2 * _SWELLING:
            found.append(NegativeCoefficient(number, term, float(np.min((folds + _SWELLING) / spreads))))
    return min(found, key=lambda cause: cause.deviations, default=None)


def _may_turn_negative(term: AssembledTerm) -> bool:
    """A white multiplier has no size to set against a decay, and a march follows the growth that it brings."""
    if term.operator is None or term.operator.varying:
        return False
    return term.term.operator is not None or (term.only_multiplies and not is_white(term.noise))


def _rates(assembly: Assembly, term: AssembledTerm) -> tuple[Array, Array]:
    """λ and β of a constant, and for an operator also of the shape on which it acts most, and of each node."""
    assert term.operator is not None
    noise = term.operator.constant
    inner = np.zeros(noise.shape[0], bool)
    inner[assembly.inner] = True
    shapes = [1.0 * inner]
    if not term.only_multiplies:
        shape = inner * np.random.default_rng(0).standard_normal(len(inner))
        for _ in range(_POWER_STEPS):
            shape = inner * (noise @ shape) / assembly.capacity.diagonal()
            shape /= np.abs(shape).max() or 1.0
        shapes += [shape] if shape.any() else []

    def quotients(matrix: sp.csr_matrix) -> Array:
        of_nodes = [] if term.only_multiplies else matrix.diagonal()[inner]
        return np.append([shape @ (matrix @ shape) for shape in shapes], of_nodes)

    capacities = quotients(assembly.capacity)
    added = sum(quotients(drift.constant) for _, drift in assembly.ito_drifts)
    return (added - quotients(assembly.drift.constant)) / capacities, np.abs(quotients(noise)) / capacities


def huge_robin(assembly: Assembly, duration: float, limit: float = _ROBIN_LIMIT) -> str | None:
    """What to say if a Robin boundary relaxes over `limit` times within the `duration`."""
    if assembly.robin is None:
        return None
    rates = -assembly.robin.at(ordinary_time(duration)).diagonal() / np.abs(assembly.capacity.diagonal())
    if not (spanned := float(rates[assembly.free].max()) * duration) > limit:
        return None
    return (
        f"A Robin h is so large that its boundary settles {spanned:.0e} times faster than the solution is followed, "
        "and floats cannot hold both time scales. To hold a value use dirichlet, and for its noise Term(dirichlet=...)."
    )


@contextmanager
def naming_the_cause(assembly: Assembly, t_end: float) -> Iterator[None]:
    """Put one of these causes in the place of an `Overflow`'s guesses."""
    try:
        yield
    except Overflow as error:
        count = _MOST_TERMS if assembly.term_count is None else assembly.term_count
        if (cause := negative_coefficient(assembly, count, t_end) or huge_robin(assembly, t_end)) is None:
            raise
        raise InputError(f"The solution has grown past the range of floating point. {cause}") from error
