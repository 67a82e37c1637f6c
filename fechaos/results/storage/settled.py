"""A stationary state in a saved file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fechaos.linalg.triangular import Rates
from fechaos.noise.spectra import Colour
from fechaos.results.frames.frame import Frame
from fechaos.results.models.settled import SettledModel, State
from fechaos.results.spectra.response import Forcing, Response
from fechaos.results.storage.common import Packed, Read, by_attribute, by_key, prefixed, under
from fechaos.results.storage.paths import pack_multiplied, unpack_multiplied
from fechaos.support.types import Array

_COLOUR = {"kind": "kind", "hurst": "hurst", "rate": "rate", "variance": "variance"}  # keys, and their attributes


def pack_settled(model: SettledModel) -> Packed:
    values: dict[str, Any] = {"coarser": None}
    arrays: dict[str, Array] = {}
    packed = {"state": _pack_state(model.state)}
    if model.coarser is not None:
        packed["coarser"] = _pack_state(model.coarser)
    if (burn_in := model.burn_in_paths()) is not None:
        packed["multiplied"] = pack_multiplied(burn_in)
    for name, (part_values, part_arrays) in packed.items():
        values[name] = part_values
        arrays |= prefixed(name, part_arrays)
    return values, arrays


def read_settled(values: Any, read: Read, times: Array, frames: Sequence[Frame], terms: int) -> SettledModel:
    state, coarser, burn_in = _read_state(values["state"], under("state", read), frames[0]), None, None
    if values["coarser"] is not None:
        coarser = _read_state(values["coarser"], under("coarser", read), frames[0])
    if "multiplied" in values:
        burn_in = unpack_multiplied(values["multiplied"], under("multiplied", read), 2, state.frame)
    return SettledModel(times, [state.frame], terms, state, coarser, burn_in)


def _pack_state(state: State) -> Packed:
    response = state.response
    arrays = {"weights": state.frame.weights, "rates": response.rates.entries, "modes": response.modes}
    colours = [by_key(forcing.colour, _COLOUR) for forcing in response.forcings]
    for number, forcing in enumerate(response.forcings):
        arrays[f"loads/{number}"] = forcing.loads
        if forcing.direct is not None:
            arrays[f"direct/{number}"] = forcing.direct
    is_complex = {key: np.iscomplexobj(array) for key, array in arrays.items()}
    arrays |= {key: np.ascontiguousarray(arrays[key]).view(float) for key in arrays if is_complex[key]}
    return {"groups": state.groups, "colours": colours, "complex": is_complex}, arrays


def _read_state(values: Any, read: Read, frame: Frame) -> State:
    arrays = {key: read(key).view(complex if is_complex else float) for key, is_complex in values["complex"].items()}
    if sum(abs(count) for count, _ in values["groups"]) > len(arrays["weights"]):
        raise ValueError("the groups of a stationary state claim more rows than it holds")
    colours = [Colour(**by_attribute(colour.__getitem__, _COLOUR)) for colour in values["colours"]]
    forcings = [Forcing(colour, arrays[f"loads/{k}"], arrays.get(f"direct/{k}")) for k, colour in enumerate(colours)]
    response = Response(Rates(arrays["rates"]), arrays["modes"], forcings, frame.vectors)
    return State(Frame(frame.mean, arrays["weights"], frame.vectors), values["groups"], response)
