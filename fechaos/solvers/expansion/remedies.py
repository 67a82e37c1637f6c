"""What to tell a user whose `tol` was not reached. A remedy is named only where it can work."""

from fechaos.discrete.causes import negative_coefficient
from fechaos.discrete.plan import MARCHED_MODES
from fechaos.noise.processes import Frozen, is_white
from fechaos.solvers.expansion.selection import Limit
from fechaos.solvers.settings import Settings

_MARCHED_MEMORIES = 8  # coloured noises. A window for more has too many coefficients.
_MILDER = "Weaken the noise that multiplies u, or shorten the run."


def _march_helps(settings: Settings, count: int) -> bool:
    """Whether `march` would take the first `count` terms, and do better with them."""
    assembly = settings.discretisation.assembly
    terms = assembly.first_terms(count)
    # Windows help with a noise that forgets, and a frozen one is the same variable in all of them.
    forgets = any(term.operator is not None and not isinstance(term.noise, Frozen) for term in terms)
    coloured = sum(not is_white(term.noise) for term in terms)
    if assembly.expansion_indices or not forgets or count > MARCHED_MODES or coloured > _MARCHED_MEMORIES:
        return False
    return negative_coefficient(assembly, count, settings.discretisation.t_end) is None


def _given(settings: Settings) -> str:
    return " and ".join(name for name in ("degree", "modes", "noises") if getattr(settings, name) is not None)


def for_runaway(settings: Settings, count: int) -> str:
    """For probes that no set came near."""
    if given := _given(settings):
        return f"Raise or leave out {given}."
    return "Use march, which suits strong or rough noise." if _march_helps(settings, count) else _MILDER


def for_truncation(settings: Settings, count: int, limit: Limit | None) -> str:
    """`count` terms were kept, and `limit` held the index set back."""
    other_way = " Or use march, which suits strong or rough noise." if _march_helps(settings, count) else ""
    if limit is Limit.MEMORY:
        return f"More do not fit in memory. Raise tol, save fewer times, or use a coarser mesh.{other_way}"
    if given := _given(settings):
        return f"Raise or leave out {given}, or raise tol."
    if settings.time_basis != "auto":
        return f"These {settings.time_basis} modes converge slowly. Leave time_basis out, or raise tol."
    if limit is Limit.WORK:
        return f"More would take too long. Raise tol, or save fewer times.{other_way}"
    if settings.grid is not None:
        return f"More coefficients no longer help. Leave steps out or raise them, or raise tol.{other_way}"
    return f"More coefficients no longer help. Raise tol.{other_way}"


def for_bias(settings: Settings, count: int) -> str:
    """For an ordinary product whose moments have not settled."""
    if _march_helps(settings, count):
        return "The ordinary product with a short memory converges slowly in one expansion: use march."
    return f"The moments may rest on rare values of the noise, or not exist. {_MILDER}"


def for_series(count: int) -> str:
    """For a series of which `count` terms were assembled."""
    return (
        f"The series decays too slowly for its first {count:,} terms to do. Raise tol. "
        "For noise that is a field in space, use one Term with space."
    )
