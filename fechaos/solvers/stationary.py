"""`stationary`: the state that a long run settles to, with no time steps."""

import numpy as np

from fechaos.discrete.causes import huge_robin
from fechaos.discrete.diagnostics import warn_about_mesh
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.series import checked_noises
from fechaos.fem.assembly import AssembledTerm, Assembly
from fechaos.fem.problem import Problem, assembly_of
from fechaos.results.frames.report import MeasuredErrors, Report
from fechaos.results.models.settled import StationarySource
from fechaos.results.sampling.path_samples import PathSamples
from fechaos.results.stationary import StationarySolution
from fechaos.solvers.fields.run import term_name
from fechaos.solvers.settling.burn_in import BurnIn
from fechaos.solvers.settling.covariance import KRYLOV_VECTORS, Covariance
from fechaos.solvers.settling.equation import Equation, check_settles, multiplies
from fechaos.solvers.settling.subspace import Settled, settle_in_subspace, worst_change
from fechaos.stepping.scheme import SCHEMES
from fechaos.support.checks import number_between
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.ram import require_memory

_SMALL = 300  # unknowns: dense matrices then take no longer than finding a subspace
_AFFORDABLE = 2500  # unknowns: dense matrices take over where the rank passes a third of at most so many
_MOST_RANK = 1500  # on larger meshes. A sweep and a covariance then take about a minute each.
_MOST_FOR_FIELD = 6000  # unknowns with noise that is a field: its dense matrices take minutes
_MOST_FOR_FIELD_PRODUCT = 1200  # The same where it multiplies u, which takes dozens of products of those.
_OTHER_SHIFT = 0.6  # any factor but 1 gives other rounding errors
_SETTLING_TIMES = 10.0  # in a run whose warnings about the mesh stand for those of the state
_DENSE_COPIES = 10  # matrices alive at once, besides two for each term


def stationary(problem: Problem, *, tol: float = 1e-3, noises: int | None = None) -> StationarySolution:
    """The state that a long run of `problem` settles to, whatever its initial value.

    Additive noise may be White, Fluctuation, Exponential, OrnsteinUhlenbeck, Fractional or Frozen, and noise that
    multiplies u must be White. A problem that never settles is refused with the reason.

    Args:
        tol: the relative error of the variance at the worst node. The mesh is not covered.
        noises: the first so many terms. A `Series` needs it.

    It takes no time steps. With `space`, the cost grows as the cube of the unknowns.

    Examples:
        >>> import skfem, fechaos as fc
        >>> noise = fc.Term(fc.White(), additive=2.0)
        >>> problem = fc.Problem(skfem.MeshLine().refined(2), reaction=-2.0, terms=[noise])
        >>> middle = fc.stationary(problem).at(0.5)
        >>> print(f"{middle.variance():.3f} {middle.autocovariance(0.5):.3f}")
        1.000 0.368
    """
    assembly = assembly_of(problem, with_fields=True)
    tol = number_between("tol", tol, 0.0, 1.0)
    count = checked_noises(assembly, noises)
    count = assembly.term_count if count is None else count
    if count is None:
        raise InputError("A Series has no last term. Give noises=, the number to keep, and compare with twice that.")
    terms = assembly.first_terms(count)
    check_settles(assembly, terms)
    _require_few_for_fields(assembly, terms)
    robin = huge_robin(assembly, _cell_time(assembly))
    try:
        equation = Equation(assembly, terms)
        settled = _settled(equation, terms, tol)
    except InputError as error:
        if robin is None:
            raise
        raise InputError(robin) from error

    late = _SETTLING_TIMES / settled.slowest
    warn_about_mesh(Discretisation(assembly, np.array([0.0, late]), late, SCHEMES[0]), count)
    warnings = _warnings(equation, settled, tol, robin)
    for message in warnings:
        warn_accuracy(message)
    state = settled.state
    report = Report(
        scheme="stationary",
        time_basis="none",
        terms=assembly.term_count,
        noise_names=[term_name(term) for term in terms],
        rank=settled.rank,
        tol=tol,
        errors=MeasuredErrors(),
        notes=_notes(assembly, terms, equation, settled, tol) + warnings,
        gaussian=not (any(map(multiplies, terms)) and state.frame.weights.any()),
    )
    samples = None if report.gaussian else PathSamples(BurnIn(equation, terms, settled).paths())
    source = StationarySource(problem.basis, np.zeros(1), [state.frame], report, state, settled.coarser, samples)
    return StationarySolution(source, problem.triple)


def _cell_time(assembly: Assembly) -> float:
    """The longest time in which a single node relaxes, or 0 if none does."""
    rates = np.abs(assembly.drift.constant.diagonal() / assembly.capacity.diagonal())
    return 1 / float(np.min(rates[rates > 0], initial=np.inf))


def _require_few_for_fields(assembly: Assembly, terms: list[AssembledTerm]) -> None:
    size = len(assembly.free) - len(assembly.noisy.dofs)
    for number, term in enumerate(terms):
        most = _MOST_FOR_FIELD_PRODUCT if multiplies(term) else _MOST_FOR_FIELD
        if term.field is not None and size > most:
            raise InputError(
                f"Term {number} has space, and with it `stationary` takes at most {most:,} unknowns; got {size:,}. Use "
                "a coarser mesh, the terms of fechaos.karhunen_loeve, or `solve` over a long run."
            )


def _settled(equation: Equation, terms: list[AssembledTerm], tol: float) -> Settled:
    size = equation.size
    if size > _SMALL and all(term.field is None for term in terms):
        affordable = size <= _AFFORDABLE
        settled = settle_in_subspace(equation, tol, size // 3 if affordable else _MOST_RANK)
        if settled is not None and (settled.converged or not affordable):
            return settled
        if not affordable:
            raise InputError(
                f"No subspace of rank up to {_MOST_RANK:,} shows that this problem settles. Try a mesh of under "
                f"{_AFFORDABLE:,} unknowns, which needs none, or use `solve` over a long run."
            )
    copies = _DENSE_COPIES + 2 * sum(term.field is not None or multiplies(term) for term in terms)
    copies += 2 * KRYLOV_VECTORS * any(map(multiplies, terms))
    require_memory(
        (8.0 if equation.is_symmetric else 16.0) * copies * size * equation.dofs,
        f"The dense covariance of {size:,} unknowns",
        "Use a coarser mesh.",
    )
    covariance = Covariance(equation)
    if (refusal := covariance.refusal()) is not None:
        raise refusal
    state, error = covariance.state(), 0.0
    if not equation.is_symmetric and size <= _AFFORDABLE:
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


def _notes(
    assembly: Assembly, terms: list[AssembledTerm], equation: Equation, settled: Settled, tol: float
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
    if assembly.term_count is None or len(terms) < assembly.term_count:
        notes.append("the terms that were left out are not covered")
    if assembly.builder.dim > 1 and any(term.field is not None and term.field.is_white for term in terms):
        notes.append("noise is white in space: point values depend on the mesh, while averages converge")
    return notes
