"""`stationary`: the state that a long run settles to, from the equation of its covariance."""

from dataclasses import replace

import numpy as np

from fechaos.discrete.causes import huge_robin
from fechaos.discrete.diagnostics import warn_about_mesh
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.facts import multiplies
from fechaos.discrete.halving import halved_until
from fechaos.discrete.plan import DENSE_UNKNOWNS, Call, Method, Route
from fechaos.discrete.series import FIRST_TERMS, checked_noises, possible_share
from fechaos.fem.assembly import AssembledTerm, Assembly
from fechaos.fem.data.terms import Series
from fechaos.fem.problem import Problem, assembly_of
from fechaos.probes.split import Split, split_problem
from fechaos.results.frames.report import Report
from fechaos.results.models.settled import SettledModel
from fechaos.results.models.source import Source
from fechaos.results.stationary import StationarySolution
from fechaos.solvers.settling.burn_in import BurnIn
from fechaos.solvers.settling.covariance import KRYLOV_VECTORS, Covariance
from fechaos.solvers.settling.equation import Equation, check_settles
from fechaos.solvers.settling.subspace import Settled, settle_in_subspace, worst_change
from fechaos.stepping.scheme import SCHEMES
from fechaos.support.checks import number_between
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.ram import require_memory
from fechaos.support.types import Array

_MOST_RANK = 1500  # without dense matrices to fall back on. A sweep and a covariance then take about a minute each.
_OTHER_SHIFT = 0.6  # any factor but 1 gives other rounding errors
_SETTLING_TIMES = 10.0  # in a run whose warnings about the mesh stand for those of the state
_DENSE_COPIES = 10  # matrices alive at once, besides two for each term
_MOST_DOUBLINGS = 3  # of the first terms of a series. That makes 512, whose covariance takes about a minute.


def stationary(problem: Problem, *, tol: float = 1e-3, noises: int | None = None) -> StationarySolution:
    """The state that a long run of `problem` settles to, whatever its initial value.

    Additive noise may be White, Fluctuation, Exponential, OrnsteinUhlenbeck, Fractional or Frozen, and noise that
    multiplies u must be White. A problem that never settles is refused with the reason.

    Args:
        tol: the relative error of the variance at the worst node. The mesh is not covered.
        noises: the first so many terms. Those of a `Series` are doubled until the variance changes by less than `tol`.

    The moments take no time steps. With `space`, the cost grows as the cube of the unknowns.

    Examples:
        >>> import skfem, fechaos as fc
        >>> noise = fc.Term(fc.White(), additive=2.0)
        >>> problem = fc.Problem(skfem.MeshLine().refined(2), reaction=-2.0, terms=[noise])
        >>> middle = fc.stationary(problem).at(0.5)
        >>> print(f"{middle.variance():.3f} {middle.autocovariance(0.5):.3f}")
        1.000 0.368
    """
    assembly = assembly_of(problem)
    tol = number_between("tol", tol, 0.0, 1.0)
    call = Call("stationary", tol, checked_noises(assembly, noises))
    # Constant data need no real times, and the start is forgotten.
    stated = Discretisation(assembly.without_random_start(), np.array([0.0, 1.0]), 1.0, SCHEMES[0])
    robin, series_error = huge_robin(assembly, _cell_time(assembly)), None
    try:
        if assembly.term_count is None and noises is None:
            (split, equation, settled), series_error = _with_enough_terms(stated, call)
        else:
            split, equation, settled = _solved(stated, call)
    except InputError as error:
        if robin is None:
            raise
        raise InputError(robin) from error

    late = _SETTLING_TIMES / settled.slowest
    warn_about_mesh(Discretisation(split.chaos.assembly, np.array([0.0, late]), late, SCHEMES[0]), len(split.owners))
    warnings = _warnings(equation, settled, tol, robin) + _cut_warnings(split, settled, series_error, tol)
    for message in warnings:
        warn_accuracy(message)
    report = Report(
        scheme="stationary",
        time_basis="none",
        terms=assembly.term_count,
        noise_names=[term.name for term in split.terms],
        rank=settled.rank,
        tol=tol,
        notes=_notes(assembly, split.terms, equation, settled, series_error, tol) + warnings,
        gaussian=not (any(map(multiplies, split.terms)) and settled.state.frame.weights.any()),
        method=str(split.plan),
    )
    burn_in = None if report.gaussian else BurnIn(equation, settled).paths
    groups = [(rows, terms and sorted({split.owners[term] for term in terms})) for rows, terms in settled.state.groups]
    state = replace(settled.state, groups=groups)
    model = SettledModel(np.zeros(1), [state.frame], len(split.terms), state, settled.coarser, burn_in)
    return StationarySolution(Source(problem.basis, report, model), problem.triple)


def _solved(stated: Discretisation, call: Call) -> tuple[Split, Equation, Settled]:
    assembly = stated.assembly
    check_settles(assembly, assembly.first_terms((assembly.term_count or 0) if call.noises is None else call.noises))
    split = split_problem(stated, call)
    equation = Equation(split.chaos, split.chaos.assembly.first_terms(len(split.owners)))
    return split, equation, _settled(equation, split.plan.method, call.budget.tol)


def _with_enough_terms(stated: Discretisation, call: Call) -> tuple[tuple[Split, Equation, Settled], float]:
    """Double the terms of a series. Also returns what the last doubling changed at the worst node."""
    latest: list[tuple[Split, Equation, Settled]] = []
    series, tol, first = stated.assembly.terms, call.budget.tol, 0
    assert isinstance(series, Series)
    # It looks as far as the other solvers do: at their first terms, and on while `tail` allows that the rest matter.
    while first < _MOST_DOUBLINGS and possible_share(series, FIRST_TERMS * 2**first) > tol:
        first += 1

    def variances(doublings: int) -> Array:
        latest[:] = [_solved(stated, replace(call, noises=FIRST_TERMS // 2 * 2**doublings))]
        return latest[0][2].state.frame.variance()

    def change(coarse: Array, fine: Array) -> float:
        return worst_change(latest[0][1], fine, coarse)

    _, changed = halved_until(variances, tol, _MOST_DOUBLINGS, change, first)
    return latest[0], changed


def _cell_time(assembly: Assembly) -> float:
    """The longest time in which a single node relaxes, or 0 if none does."""
    rates = np.abs(assembly.drift.constant.diagonal() / assembly.capacity.diagonal())
    return 1 / float(np.min(rates[rates > 0], initial=np.inf))


def _settled(equation: Equation, method: Method, tol: float) -> Settled:
    size = equation.size
    if method is not Method.DENSE:
        affordable = method is Method.KRYLOV_OR_DENSE
        settled = settle_in_subspace(equation, tol, size // 3 if affordable else _MOST_RANK)
        if settled is not None and (settled.converged or not affordable):
            return settled
        if not affordable:
            raise InputError(
                f"No subspace of rank up to {_MOST_RANK:,} shows that this problem settles. Try a mesh of under "
                f"{DENSE_UNKNOWNS:,} unknowns, which needs none, or use `solve` over a long run."
            )
    copies = _DENSE_COPIES + 2 * sum(term.field is not None or multiplies(term) for term in equation.terms)
    copies += 2 * KRYLOV_VECTORS * any(map(multiplies, equation.terms))
    require_memory(
        (8.0 if equation.is_symmetric else 16.0) * copies * size * equation.dofs,
        f"The dense covariance of {size:,} unknowns",
        "Use a coarser mesh.",
    )
    covariance = Covariance(equation)
    if (refusal := covariance.refusal()) is not None:
        raise refusal
    state, error = covariance.state(), 0.0
    if not equation.is_symmetric and size <= DENSE_UNKNOWNS:
        # Modes that are far from orthogonal can magnify rounding beyond any simple bound, so it is measured.
        again = Covariance(equation, shift_factor=_OTHER_SHIFT).state().frame
        error = worst_change(equation, state.frame.variance(), again.variance())
    return Settled(state, covariance.modes.slowest, covariance.gain, error=error)


def _rounding(equation: Equation, settled: Settled) -> float:
    """A bound on the relative error that rounding leaves in the variance."""
    of_modes = np.finfo(float).eps * (equation.fastest / equation.slowest) ** 0.5
    return float(2 * max(equation.rounding, of_modes) / (1 - settled.gain))


def _warnings(equation: Equation, settled: Settled, tol: float, robin: str | None) -> list[str]:
    warnings = []
    if not settled.converged:
        warnings.append(
            f"The subspace stopped at rank {settled.rank:,}, short of tol = {tol:g}: the variance at the worst node "
            f"may be off by {100 * settled.error:.2g} %. Use fewer terms, a coarser mesh or a higher tol."
        )
    if (rounding := _rounding(equation, settled)) > max(tol, 1e-3):
        remedy = robin or "Use a coarser mesh where the diffusion is highest, or a less extreme diffusion there."
        warnings.append(
            f"The slowest decay is so weak beside the fastest that rounding may cost {100 * rounding:.2g} % of the "
            f"variance. {remedy}"
        )
    if settled.rank is None and settled.error > tol:
        warnings.append(
            f"Rounding changes the variance at the worst node by {100 * settled.error:.2g} %, because some modes swell "
            "greatly before they decay. Check the couplings and their units, or compare with `solve` over a long run."
        )
    return warnings


def _cut_warnings(split: Split, settled: Settled, series_error: float | None, tol: float) -> list[str]:
    """About the terms of a series, and the modes of a field, that were left out."""
    warnings = []
    if series_error is not None and series_error > tol:
        warnings.append(
            f"The series decays too slowly for tol = {tol:g}: the last half of its first {len(split.terms):,} terms "
            f"holds {100 * series_error:.2g} % of the variance at the worst node. Raise tol, or give noises."
        )
    for number, expansion in split.expansions.items():
        # Random draws stand for the rest, and give its variance to this fraction.
        error = expansion.left_out * np.sqrt(2 / (len(expansion.terms) - expansion.modes or 2))
        if split.plan.routes[number] is Route.WHOLE:  # The modes give only the drift of the ordinary product.
            error *= settled.gain / (1 - settled.gain)
        if error > tol:
            warnings.append(
                f"Term {number} has more fine scales than {expansion.modes:,} modes in space hold, so the variance at "
                f"a point may be off by {100 * error:.2g} %. Raise tol, or use a longer or smoother covariance."
            )
    return warnings


def _notes(
    assembly: Assembly,
    terms: list[AssembledTerm],
    equation: Equation,
    settled: Settled,
    series_error: float | None,
    tol: float,
) -> list[str]:
    notes = [f"settling time: {1 / settled.slowest:.4g}, in which the slowest mode falls by a factor e"]
    if settled.gain:
        notes.append(
            f"multiplying noise feeds back {100 * settled.gain:.2g} % of the variance, which slows the settling"
        )
    error = max(settled.error, _rounding(equation, settled))
    if settled.rank is None:
        notes.append(f"relative error of the variance: about {error:.0e}, from rounding alone")
    else:
        notes.append(f"measured error of the variance: {100 * error:.2g} % at the worst node (tol = {tol:g})")
    if series_error is not None:
        notes.append(f"the last half of the terms holds {100 * series_error:.2g} % of the variance at the worst node")
    elif assembly.term_count is None or len(terms) < assembly.term_count:
        notes.append("the terms that were left out are not covered")
    if assembly.builder.basis.mesh.dim() > 1 and any(term.field is not None and term.field.is_white for term in terms):
        notes.append("noise is white in space: point values depend on the mesh, while averages converge")
    return notes
