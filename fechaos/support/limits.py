"""The largest requests that are taken. Each is far above real use, and is refused before any work is done."""

from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple, TypeVar

from fechaos.support.errors import InputError

Entry = TypeVar("Entry")

_MOST_STEPS = 1_000_000  # Python alone takes minutes over more.


class Limit(NamedTuple):
    most: int
    remedy: str


_LEAVE_OUT = "Leave it out to have it chosen."

#: By the name of the argument, which means the same in every function.
LIMITS = {
    "steps": Limit(_MOST_STEPS, _LEAVE_OUT),
    "windows": Limit(_MOST_STEPS, _LEAVE_OUT),
    # Each saved time takes a step at least, and time 0 may be listed too.
    "times": Limit(_MOST_STEPS + 1, "Save fewer: the time steps are chosen apart from them."),
    # A noise has no more independent modes than the run has steps.
    "modes": Limit(_MOST_STEPS, _LEAVE_OUT),
    # Each term is assembled by itself, so this many take a minute on the smallest mesh.
    "terms": Limit(100_000, "For endless terms use a fechaos.Series, and for a random field one term with space."),
    "noises": Limit(100_000, "Keep fewer, or for a random field use one term with space."),
    # Their interval is then a thousandth wide, and they take minutes on the smallest mesh.
    "probes": Limit(1_000_000, "A thousand measure an error to a few per cent of itself."),
    # Each of these is a field in an exported file, which no viewer could list.
    "samples": Limit(1_000_000, "Export quantiles instead, or draw samples at points with `at`."),
    "coefficients": Limit(1_000_000, "To keep them all, use `save`."),
    "quantiles": Limit(1_000_000, "Export fewer, or ask at points with `at`."),
    "exceedance": Limit(1_000_000, "Export fewer, or ask at points with `at`."),
    # A probability is then right to 1e-5, and one point takes a quarter of an hour.
    "sampled count": Limit(10_000_000_000, "Fewer samples already err less than the truncation does."),
    # Each level of an exceedance that is sampled is a pass over all samples.
    "sampled level": Limit(1_000_000, "Ask for fewer levels, and interpolate."),
    # A lag takes a matrix exponential or an integral, and a frequency a small solve: minutes for this many.
    "lags": Limit(1_000_000, "Ask for fewer, and interpolate."),
    "frequencies": Limit(10_000_000, "Ask for fewer, and interpolate."),
}


def require_few(name: str, count: int, argument: str | None = None) -> None:
    """Refuse a `count` of entries above the limit `name`. `argument` is what asked for them, if not that one."""
    most, remedy = LIMITS[name]
    if count > most:
        raise InputError(f"{argument or name} asks for {count:,}, and at most {most:,} are taken. {remedy}")


def listed(name: str, entries: Iterable[Entry]) -> list[Entry]:
    """The entries of an argument, which may be endless."""
    most, remedy = LIMITS[name]
    found = list(islice(entries, most + 1))
    if len(found) > most:
        raise InputError(f"{name} has too many entries: at most {most:,} are taken. {remedy}")
    return found
