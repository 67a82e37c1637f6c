"""The noises of an expansion in a saved file: by name and parameters, or as a factor of their covariance."""

from collections.abc import Sequence
from typing import Any

from fechaos.noise.processes import Exponential, Fluctuation, Fractional, Frozen, Noise, OrnsteinUhlenbeck, White
from fechaos.noise.structures import Factored, Increments
from fechaos.results.storage.common import Read
from fechaos.support.types import Array

#: The name in a file of each noise that is no user's function, with its class and the keys of its parameters.
NAMED_NOISES: dict[str, tuple[type[Noise], tuple[str, ...]]] = {
    "White": (White, ()),
    "OrnsteinUhlenbeck": (OrnsteinUhlenbeck, ("rate",)),
    "Fractional": (Fractional, ("hurst",)),
    "Exponential": (Exponential, ("correlation_time",)),
    "Fluctuation": (Fluctuation, ("std", "correlation_time")),
    "Frozen": (Frozen, ()),
}


def pack_noises(noises: Sequence[Noise | Increments]) -> tuple[list[dict[str, Any]], dict[str, Array]]:
    """A description of each of the noises of `TimeModes.portable`, and the factors by name."""
    descriptions = []
    arrays = {}
    for term, noise in enumerate(noises):
        if isinstance(noise, Factored):
            descriptions.append({"name": "factor"})
            arrays[f"factors/{term}"] = noise.factor
        else:
            name = next(name for name, (kind, _) in NAMED_NOISES.items() if isinstance(noise, kind))
            descriptions.append({"name": name} | {key: getattr(noise, key) for key in NAMED_NOISES[name][1]})
    return descriptions, arrays


def read_noises(descriptions: Sequence[dict[str, Any]], read: Read, grid: Array) -> list[Noise | Increments]:
    """Undo `pack_noises`, with the factors on `grid`."""
    noises: list[Noise | Increments] = []
    covariances: dict[int, Factored] = {}
    for term, description in enumerate(descriptions):
        if description["name"] == "factor":
            factor = read(f"factors/{term}")
            if len(factor) != len(grid) - 1:
                raise ValueError(f"the covariance of noise {term} does not fit its grid")
            if id(factor) not in covariances:
                covariances[id(factor)] = Factored(grid, factor)
            noises.append(covariances[id(factor)])
        else:
            kind, keys = NAMED_NOISES[description["name"]]
            noises.append(kind(*(description[key] for key in keys)))
    return noises
