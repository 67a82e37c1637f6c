"""Warnings about equations that the mesh or the method cannot do justice to."""

import numpy as np

from fechaos.discrete.causes import huge_robin, negative_coefficient
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.ito_check import ItoCheck
from fechaos.discrete.time_bases import GridNoises
from fechaos.fem.assembly import Assembly
from fechaos.fem.data.fields import Field
from fechaos.fem.forms.coefficients import least_eigenvalue
from fechaos.fem.integration.places import QuadraturePoints
from fechaos.stepping.grid import TimeGrid
from fechaos.support.errors import warn_accuracy
from fechaos.support.types import Array

_TIMES_CHECKED = 65  # for coefficients that vary
_INTENSITY_STEPS = 100  # A rough noise has no intensity but that on some scale, and this one is a hundredth of the run.
_LAG_LIMIT = 0.02  # of the shortest time that matters, and about the part of a flux's variance that is then lost
_LUMPED_SHARE = 0.3  # of transport² that a lumped capacity loses at the worst wave number (0.27 in 1D)
_DRIFT_LIMIT = 0.005  # of the mean's range or of a node's variance: what the time grid may cost by default
_WITHIN_REACH = 5.5  # standard deviations. A run's probes and degrees feel a negative coefficient up to there.
_HOPELESS_ROBIN = 1e18  # of its rate times the run. Below, most runs still succeed; above, they crawl or fail.
_PECLET_LIMIT = 1.0 + 1e-9  # A mesh made for exactly 1 passes in spite of rounding.


def _check_times(discretisation: Discretisation, fields: list[Field]) -> Array:
    count = _TIMES_CHECKED if any(field.varying for field in fields) else 1
    return discretisation.t_end * (np.arange(count) + 0.5) / count


def _values(assembly: Assembly, field: Field, t: float) -> Array:
    return field.kind.widen(field.at(QuadraturePoints(assembly.builder.cells), t))


def warn_about_problem(discretisation: Discretisation, count: int, given: TimeGrid | None) -> None:
    """All the warnings that come before the run, for the first `count` terms."""
    _warn_about_causes_of_failure(discretisation, count)
    warn_about_mesh(discretisation, count)
    _warn_about_data(discretisation, count)
    _warn_about_lag(discretisation)
    if given is not None:
        _warn_about_growth(discretisation, given)
        _warn_about_ringing(discretisation)


def warn_about_mesh(discretisation: Discretisation, count: int) -> None:
    """Those that do not depend on how time is stepped."""
    _warn_about_flow(discretisation)
    warn_about_transport(discretisation, count, _warn_about_ito_drift(discretisation, count))


def _warn_about_causes_of_failure(discretisation: Discretisation, count: int) -> None:
    assembly, end = discretisation.assembly, float(discretisation.times[-1])
    negative = negative_coefficient(assembly, count, end)
    if negative is not None and negative.deviations < _WITHIN_REACH:
        warn_accuracy(str(negative))
    if (message := huge_robin(assembly, end, _HOPELESS_ROBIN)) is not None:
        warn_accuracy(message)


def _warn_about_ito_drift(discretisation: Discretisation, count: int) -> float:
    """Returns the part of the drift of ordinary white noise that the fastest modes lack, if that could show."""
    if discretisation.assembly.stratonovich is None:
        return 0.0
    check = ItoCheck(discretisation, count)
    errors = check.errors()
    if max(errors.mean, errors.variance) > _DRIFT_LIMIT:
        warn_accuracy(
            "White noise with product='ordinary' adds a drift that has no exact sparse form on a mesh of this size, "
            "and the solution changes too much from cell to cell for the sparse one. That costs about "
            f"{100 * errors.mean:.2g} % of the mean's range, and {100 * errors.variance:.2g} % of a node's variance. "
            "Give the noise a short correlation time, as in fechaos.Exponential(time), which needs no such drift."
        )
    lacking, whole = check.rough_rates
    return lacking / max(whole, lacking / _LUMPED_SHARE) if lacking * discretisation.times[-1] > 1 else 0.0


def _warn_about_lag(discretisation: Discretisation) -> None:
    if len(discretisation.assembly.noisy.dofs) and discretisation.lag_share > _LAG_LIMIT:
        warn_accuracy(
            "The run spans more time scales than floats can hold, so noisy Dirichlet values lose their fastest part, "
            "and the variance of the flux there may be too low. Shorten the run, or use a coarser mesh."
        )


def _warn_about_ringing(discretisation: Discretisation) -> None:
    """A noisy Dirichlet value is a stiff mode that is driven in every step, and Crank–Nicolson does not damp it."""
    noisy = discretisation.assembly.noisy
    if np.isfinite(noisy.correlation_time) and discretisation.scheme != "euler":
        warn_accuracy(
            "On even time steps, noisy Dirichlet values ring, and the variance on and next to their boundary is far "
            "too large. Leave steps out, or use scheme='euler'."
        )


def _warn_about_growth(discretisation: Discretisation, grid: TimeGrid) -> None:
    """An implicit step has a pole where the growth rate times its length reaches 1 or 2."""
    assembly = discretisation.assembly
    reaction = assembly.reaction
    if reaction is None:
        return
    times = _check_times(discretisation, [reaction])
    rate = max(float((_values(assembly, reaction, t) / assembly.capacity_values).max()) for t in times)
    if (product := rate * grid.lengths.max()) > 1:
        warn_accuracy(
            f"The time step is too long for the reaction: their product reaches {product:.3g}, and should be "
            f"well below 1. Leave steps out, or take many more than {rate * discretisation.t_end:.0f}."
        )


def _warn_about_data(discretisation: Discretisation, count: int) -> None:
    for history in discretisation.all_histories(count):
        if history.unresolved:
            warn_accuracy(
                f"{history.name} varies faster than a function can be followed over this run, so its averages may be "
                "wrong. Give it as a fechaos.TimeSeries, or shorten the run."
            )


def _warn_about_flow(discretisation: Discretisation) -> None:
    """Galerkin's method oscillates where the cell Péclet number is above 1."""
    assembly = discretisation.assembly
    if assembly.velocity is None or assembly.is_upwinded or assembly.diffusion.is_zero:
        return
    cells = assembly.builder.cells
    worst = 0.0
    for t in _check_times(discretisation, [assembly.velocity, assembly.diffusion]):
        velocity, diffusion = _values(assembly, assembly.velocity, t), _values(assembly, assembly.diffusion, t)
        # 2 |v| / Σ |v · ∇φ| is the spacing of the nodes along the flow.
        slopes = sum(np.abs((gradient * velocity).sum(axis=1)).sum(axis=0) for gradient in cells.gradients)
        along = (velocity * (diffusion * velocity).sum(axis=1)).sum(axis=0) * slopes / cells.components
        peclet = np.divide((velocity**2).sum(axis=0) ** 2, along, out=np.zeros_like(along), where=along > 0)
        worst = max(worst, float(peclet.mean(axis=1).max()))
    if worst > _PECLET_LIMIT:
        warn_accuracy(
            f"The mesh is too coarse for the velocity: the cell Péclet number reaches {worst:.3g}, and above 1 the "
            f"solution can oscillate. Refine the mesh there by a factor of {worst:.2g}, or give the problem "
            "stabilise=True."
            + (" Ignore this if your own operator stabilises the flow." if assembly.has_own_operator else "")
        )


def warn_about_transport(discretisation: Discretisation, count: int, lacking: float = 0.0) -> None:
    """The mean square is finite only while Σ (Var X_l(t) / t) b_l b_lᵀ / capacity stays below twice the diffusion."""
    assembly = discretisation.assembly
    terms = assembly.first_terms(count)
    # An ordinary product brings its own diffusion, all but what the sparse drift of white noise is `lacking`.
    weights = [lacking if term.stratonovich else 0.0 if term.ordinary else 1.0 for term in terms]
    transports = {number: term.transport for number, term in enumerate(terms) if term.transport and weights[number]}
    if not transports or (assembly.has_own_operator and assembly.diffusion.is_zero):
        return
    times = np.linspace(0, discretisation.t_end, _INTENSITY_STEPS + 1)
    noises = GridNoises(discretisation.noises(count), times)
    intensity = {number: np.max(noises.increments(number).path_variance()[1:] / times[1:]) for number in transports}
    for t in _check_times(discretisation, [assembly.diffusion, *transports.values()]):
        margin = 2 * _values(assembly, assembly.diffusion, t)
        for number, field in transports.items():
            vector = _values(assembly, field, t)
            margin = (
                margin - weights[number] * intensity[number] * vector[:, None] * vector[None] / assembly.capacity_values
            )
        if (least := float(least_eigenvalue(margin).min())) <= 0:
            if any(terms[number].stratonovich for number in transports):
                warn_accuracy(
                    "On a mesh of this size, white transport noise with product='ordinary' can make the fastest modes "
                    f"grow unless the diffusion is above {lacking / 2:.2g} transport². Raise it, or state the "
                    "Itô form: "
                    "the Wick product, with transport² / 2 more diffusion along a transport that has no divergence."
                )
                return
            divisor = "(capacity t)" if assembly.has_capacity else "t"
            warn_accuracy(
                f"The transport noise is too strong for the diffusion: 2 diffusion − Σ transport² Var X(t) / {divisor} "
                f"falls to {least:.3g}, and unless it is positive the variance grows without bound as the mesh is "
                "refined. Raise the diffusion or weaken the transport. A Stratonovich model has product='ordinary'."
            )
            return
