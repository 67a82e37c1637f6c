"""Warnings about equations that the mesh or the method cannot do justice to."""

import numpy as np

from fechaos.discrete.discretisation import Discretisation
from fechaos.fem.assembly import Assembly, least_eigenvalue
from fechaos.fem.fields import Field
from fechaos.fem.sites import QuadratureSites
from fechaos.support.errors import warn_accuracy
from fechaos.support.types import Array


def _check_times(discretisation: Discretisation, fields: list[Field]) -> Array:
    middles = (discretisation.grid[:-1] + discretisation.grid[1:]) / 2
    count = 65 if any(field.varying for field in fields) else 1
    return np.unique(middles[np.linspace(0, len(middles) - 1, count).astype(int)])


def _values(assembly: Assembly, field: Field, t: float) -> Array:
    return field.kind.widen(field.at(QuadratureSites(assembly.builder.cells), t))


def warn_about_drift(discretisation: Discretisation) -> None:
    _warn_about_flow(discretisation)
    _warn_about_growth(discretisation)


def _warn_about_growth(discretisation: Discretisation) -> None:
    """An implicit step has a pole where the growth rate times its length reaches 1 or 2."""
    reaction, length = discretisation.assembly.reaction, np.diff(discretisation.grid).max()
    if reaction is None:
        return
    rate = max(
        float(_values(discretisation.assembly, reaction, t).max()) for t in _check_times(discretisation, [reaction])
    )
    if rate * length > 1:
        warn_accuracy(
            f"The time step is too long for the reaction: their product reaches {rate * length:.3g}, and should be "
            f"well below 1. Take many more than {rate * discretisation.grid[-1]:.0f} steps."
        )


def _warn_about_flow(discretisation: Discretisation) -> None:
    """Galerkin's method oscillates where the cell Péclet number is above 1."""
    assembly = discretisation.assembly
    if assembly.velocity is None or assembly.diffusion.is_zero:
        return
    cells, worst = assembly.builder.cells, 0.0
    for t in _check_times(discretisation, [assembly.velocity, assembly.diffusion]):
        velocity, diffusion = _values(assembly, assembly.velocity, t), _values(assembly, assembly.diffusion, t)
        # 2 |v| / Σ |v · ∇φ| is the spacing of the nodes along the flow.
        slopes = sum(np.abs((gradient * velocity).sum(axis=1)).sum(axis=0) for gradient in cells.gradients)
        along = (velocity * (diffusion * velocity).sum(axis=1)).sum(axis=0) * slopes / cells.components
        peclet = np.divide((velocity**2).sum(axis=0) ** 2, along, out=np.zeros_like(along), where=along > 0)
        worst = max(worst, float(peclet.mean(axis=1).max()))
    if worst > 1.0 + 1e-9:
        warn_accuracy(
            f"The mesh is too coarse for the velocity: the cell Péclet number reaches {worst:.3g}, and above 1 the "
            f"solution can oscillate. Refine the mesh there by a factor of {worst:.2g}, or raise the diffusion."
            + " Ignore this if your own operator stabilises the flow."
            * assembly.has_own_operator
        )


def warn_about_noise(discretisation: Discretisation, count: int) -> None:
    """The mean square is finite only while Σ (Var X_l(t) / t) b_l b_lᵀ stays below twice the diffusion."""
    assembly = discretisation.assembly
    transports = {number: term.transport for number, term in enumerate(assembly.first_terms(count)) if term.transport}
    if not transports or (assembly.has_own_operator and assembly.diffusion.is_zero):
        return
    intensity = {
        number: np.max(discretisation.increments(number).path_variance()[1:] / discretisation.grid[1:])
        for number in transports
    }
    for t in _check_times(discretisation, [assembly.diffusion, *transports.values()]):
        margin = 2 * _values(assembly, assembly.diffusion, t)
        for number, field in transports.items():
            vector = _values(assembly, field, t)
            margin = margin - intensity[number] * vector[:, None] * vector[None]
        if (least := float(least_eigenvalue(margin).min())) <= 0:
            warn_accuracy(
                "The transport noise is too strong for the diffusion: 2 diffusion − Σ transport² Var X(t) / t falls to "
                f"{least:.3g}, and unless it is positive the variance grows without bound as the mesh is refined. "
                "Raise the diffusion or weaken the transport. A Stratonovich model adds transport² / 2 to diffusion."
            )
            return
