"""A priori bounds on the mean square of the solution and on the errors of cutting its degree and its noises.

With q_l(s) = ‖K_l‖² ‖B_l E u(s) + G_l(s)‖² and C = Σ ‖K_l‖² ‖B_l‖², the chaos of degree k ≥ 1 holds at most
∫ exp(μτ) (Cτ)^(k−1) / (k−1)! Σ q_l(t − τ) dτ. All three bounds are sums of these.
"""

from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.special import exprel, gammaln, xlogy

from fechaos.discrete.series import checked_noises, checked_tail
from fechaos.estimates.bounds.mean import MeanBound, Timeline, product
from fechaos.estimates.bounds.operators import Operators
from fechaos.fem.assembly import AssembledTerm, Assembly
from fechaos.fem.data.terms import Series
from fechaos.fem.forms.builder import Assembled
from fechaos.fem.problem import Problem, assembly_of
from fechaos.noise.processes import Custom, Noise, operator_norm_squared
from fechaos.support.checks import number_between, whole_number
from fechaos.support.errors import InputError
from fechaos.support.types import Array

_LOOK_AHEAD = 8  # Terms of a series beyond the cut that are checked against the assumptions and against its tail.
# Each look at a matrix that varies in time costs a factorisation. Above this many unknowns those dominate the run,
# so only every `_LARGE_STRIDE`-th time is looked at. The stride must divide the number of intervals.
_LARGE_PROBLEM = 1000
_LARGE_STRIDE = 8
_TAIL_SLACK = 4  # A user's tail may rest on sharper norms than ours, but not on norms under half of ours.


@dataclass(frozen=True, repr=False)
class ErrorBounds:
    """Upper bounds at `t_end`, in the squared L2 norm, for the equation on its mesh and exact in time.

    `mean_square` bounds E‖u‖². `degree` and `noises` bound the mean-square error of each cut, and their sum that
    of both. The cut in time modes is not covered.

    `growth_rate` is μ. `operator_norms` and `noise_norms` are ‖B_l‖ and ‖K_l‖, for a series those of its first
    terms. `strength` is Σ ‖K_l‖² ‖B_l‖², and `tail` the part of it that the cut noises have. With a capacity,
    these are of the equation divided by it, in the norm that it weights.
    """

    t_end: float
    mean_square: float
    degree: float
    noises: float
    growth_rate: float
    strength: float
    tail: float
    operator_norms: tuple[float, ...]
    noise_norms: tuple[float, ...]
    _notes: tuple[str, ...] = field(compare=False)

    def __repr__(self) -> str:
        lines = [
            f"mean square      <= {self.mean_square:.4g}",
            f"error of degree  <= {self.degree:.4g}",
            f"error of noises  <= {self.noises:.4g}",
            f"growth rate {self.growth_rate:.4g}, noise strength {self.strength:.4g}, of which {self.tail:.4g} is cut",
            *self._notes,
        ]
        return "\n  ".join([f"A priori bounds at t = {self.t_end:g}, in the squared L2 norm", *lines])


@dataclass(frozen=True)
class _Norms:
    """‖K‖², the supremum of ‖B‖, and ‖G‖ on each interval, with a row for each term."""

    noise: Array
    operator: Array
    additive: Array

    @property
    def strengths(self) -> Array:
        return self.noise * self.operator**2


def error_bounds(problem: Problem, t_end: float, *, degree: int, noises: int | None = None) -> ErrorBounds:
    """Bound E‖u(t_end)‖², and the errors of keeping chaos up to `degree` and only the first `noises` terms.

    Nothing is solved. Raises `InputError` where an assumption fails: a noise rougher than white, a noise operator
    with derivatives, random data, a `Series` without its tail, the ordinary product, upwinding,
    or noise in Dirichlet values.

    Examples:
        >>> import skfem, fechaos as fc
        >>> noise = fc.Term(fc.White(), additive=2.0)
        >>> problem = fc.Problem(skfem.MeshLine().refined(2), reaction=-2.0, terms=[noise])
        >>> bool(fc.error_bounds(problem, 5.0, degree=1).mean_square > 0.99)
        True
    """
    assembly = assembly_of(problem)
    t_end = number_between("t_end", t_end)
    degree = whole_number("degree", degree, 0)
    noises = checked_noises(assembly, noises)
    terms, kept = _terms_to_measure(assembly, noises)
    operators = Operators(assembly, t_end)
    timeline = Timeline(t_end)
    stride = _LARGE_STRIDE if len(assembly.free) > _LARGE_PROBLEM else 1
    norms = _measure(terms, operators, timeline, stride)
    beyond = _series_tail(assembly.terms, kept, norms, operators.to_l2) if isinstance(assembly.terms, Series) else None
    cut = float(norms.strengths[kept:].sum()) if beyond is None else beyond
    strength = float(norms.strengths[:kept].sum()) + cut
    tail = 0.0 if noises is None else cut
    rate = float(timeline.envelope(operators.growth_rate, assembly.drift.varying, stride).max())

    with np.errstate(over="ignore", divide="ignore"):
        mean = MeanBound(operators, timeline, rate, stride)
        rows = norms.noise[:, None] * (product(norms.operator[:, None], mean.forced) + norms.additive) ** 2
        inflow_cut = rows[kept:].sum(axis=0) if beyond is None else product(beyond, mean.forced**2)
        inflow = rows[:kept].sum(axis=0) + inflow_cut
        unforced = _unforced(mean.start, t_end, degree, rate, strength, tail)
        forced = _forced(timeline, inflow, 0.0 if noises is None else inflow_cut, degree, rate, strength, tail)
        # The solution is the sum of the two parts, so their roots add.
        variance, by_degree, by_noises = operators.to_l2 * (np.sqrt(unforced) + np.sqrt(forced)) ** 2
        mean_norm = np.exp(np.log(mean.start) + rate * t_end / 2) + mean.forced_at_end
        mean_square = operators.to_l2 * mean_norm**2 + variance
    return ErrorBounds(
        t_end,
        float(mean_square),
        float(by_degree),
        float(by_noises),
        rate,
        strength,
        tail,
        tuple(norms.operator.tolist()),
        tuple(np.sqrt(norms.noise).tolist()),
        _notes(terms, degree, noises, float(by_degree) >= float(variance) > 0),
    )


def _unforced(start: float, t_end: float, degree: int, rate: float, strength: float, tail: float) -> Array:
    """The variance and the two errors that come from the initial value alone. Logarithms keep them in range."""
    total = strength * t_end
    log_factors = [np.log(-np.expm1(-total)), xlogy(degree + 1, total) - gammaln(degree + 2), np.log(tail * t_end)]
    return np.exp(2 * np.log(start) + rate * t_end + total + np.array(log_factors))


def _forced(
    timeline: Timeline, inflow: Array, inflow_cut: Array | float, degree: int, rate: float, strength: float, tail: float
) -> Array:
    """The variance and the two errors that come from sources, boundary data and additive noise.

    `inflow` is Σ q_l on each interval, and `inflow_cut` the part of it that the cut terms have.
    """
    longest_lag = timeline.ends[-1] - timeline.ends[:-1]
    shortest_lag = timeline.ends[-1] - timeline.ends[1:]
    growth = rate + strength
    log_weights = growth * (longest_lag if growth > 0 else shortest_lag) + np.log(
        timeline.widths * exprel(-abs(growth) * timeline.widths)
    )
    weights = np.exp(log_weights)
    high_weights = np.exp(log_weights + xlogy(degree, strength * longest_lag) - gammaln(degree + 1))
    through_cut = inflow_cut + product(tail * longest_lag, inflow)
    return np.sum([product(weights, inflow), product(high_weights, inflow), product(weights, through_cut)], axis=1)


def _refusal(
    assumption: str, failure: str, remedy: str = "Measure the error with fechaos.estimate_error"
) -> InputError:
    return InputError(f"There is no a priori bound: it assumes {assumption}, and {failure}. {remedy}.")


def _terms_to_measure(assembly: Assembly, noises: int | None) -> tuple[list[AssembledTerm], int]:
    """The terms whose norms are computed, and how many of them come before the cut."""
    if isinstance(assembly.terms, Series):
        if assembly.terms.tail is None:
            raise _refusal("a finite sum of ‖K_l‖² ‖B_l‖²", "the Series has no tail", "Give Series(term, tail)")
        kept = _LOOK_AHEAD if noises is None else noises
        terms = assembly.first_terms(kept + _LOOK_AHEAD)
    else:
        terms = assembly.first_terms(len(assembly.terms))
        kept = len(terms) if noises is None else noises
    _require_plain_equation(assembly, terms)
    data: dict[str, Any] = {"initial": assembly.initial, "source": assembly.source}
    data |= {f"additive of term {number}": term.additive for number, term in enumerate(terms)}
    for name, coefficients in data.items():
        if any(coefficients):  # The mean's index is empty.
            raise _refusal("data that are not random", f"{name} is an Expansion")
    return terms, kept


def _require_plain_equation(assembly: Assembly, terms: list[AssembledTerm]) -> None:
    if assembly.has_fields:
        raise _refusal("one noise in time for each term", "a term has space")
    if assembly.is_upwinded:
        raise _refusal("Galerkin's test functions", "stabilise=True upwinds them")
    if assembly.random_start is not None:
        raise _refusal("data that are not random", "initial is a RandomField")
    if len(assembly.noisy.dofs):
        raise _refusal("Dirichlet values that are not random", "a term has dirichlet")
    for number, term in enumerate(terms):
        if term.ordinary:
            raise _refusal("the Wick product", f"term {number} has the ordinary one")


def _measure(terms: list[AssembledTerm], operators: Operators, timeline: Timeline, stride: int) -> _Norms:
    """The norms of each term's noise, operator and additive part."""

    @cache
    def noise_norm(noise: Noise) -> float:
        squared = operator_norm_squared(noise, operators.t_end)
        if squared is None:
            verdict = "could not be shown to be so" if isinstance(noise, Custom) else "is rougher (hurst < 1/2)"
            raise _refusal("noises no rougher than white noise, with K bounded on L2", f"{noise!r} {verdict}")
        return squared

    def load_norm(load: Assembled, t: float) -> float:
        return operators.load_norm(load.at(t))

    norms = _Norms(np.zeros(len(terms)), np.zeros(len(terms)), np.zeros((len(terms), len(timeline.widths))))
    norms.noise[:] = [noise_norm(term.noise) for term in terms]
    for number, term in enumerate(terms):
        if term.operator is not None:
            every = 1 if term.term.operator is None else stride
            norms.operator[number] = timeline.envelope(
                operators.norm_at(number, term), term.operator.varying, every
            ).max()
        for load in term.additive.values():
            norms.additive[number] = timeline.envelope(partial(load_norm, load), load.varying)
    return norms


def _series_tail(series: Series, kept: int, norms: _Norms, to_l2: float) -> float:
    """ε(kept), compared with the terms that were measured beyond the cut. The user's knows no capacity."""
    if norms.additive[kept:].any():
        raise _refusal(
            "a finite sum of ‖K_l‖² ‖G_l‖²",
            "the tail of a Series says nothing of its additive parts",
            "Give the terms as a list",
        )
    tail = checked_tail(series, kept)
    measured = float(norms.strengths[kept:].sum()) / to_l2**2
    if measured > _TAIL_SLACK * tail:
        raise InputError(
            f"tail({kept}) of the Series is {tail:.3g}, but the next {_LOOK_AHEAD} terms alone have {measured:.3g}. "
            "tail(r) must be the sum of ‖K_l‖² ‖B_l‖² over all l ≥ r."
        )
    return to_l2**2 * max(tail, measured)


def _notes(terms: list[AssembledTerm], degree: int, noises: int | None, useless: bool) -> tuple[str, ...]:
    kept = "all noises" if noises is None else f"the first {noises} of the noises"
    notes = [f"For degree {degree} and {kept}. The time modes, the mesh and the time step are not covered."]
    if useless:
        notes.append("At this degree the bound on the error is no smaller than that on the whole variance.")
    if any(isinstance(term.noise, Custom) for term in terms):
        notes.append("The norm of a Gaussian or Volterra noise is extrapolated from 512 time steps, not proved.")
    return tuple(notes)
