"""A stationary state as a `Source` with one frame, and its part of a saved file."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fechaos.io.hdf5.store import Store
from fechaos.linalg.triangular import Rates
from fechaos.noise.spectra import Colour
from fechaos.results.frames.frame import Frame
from fechaos.results.frames.view import View
from fechaos.results.models.source import MomentSource, Sampler
from fechaos.results.sampling.path_samples import PathSamples, no_paths
from fechaos.results.spectra.response import Forcing, Response
from fechaos.results.storage.common import Packed, read_parts
from fechaos.results.storage.paths import pack_multiplied, unpack_multiplied
from fechaos.support.chunks import chunks
from fechaos.support.errors import InputError
from fechaos.support.types import Array

#: So many rows of a frame that depend on just these terms, or on several that are not told apart (None).
Group = tuple[int, Sequence[int] | None]


@dataclass(frozen=True, eq=False)
class State:
    """The covariance as rows in `groups`, and the `response` that gives the spectra."""

    frame: Frame
    groups: Sequence[Group]
    response: Response


@dataclass(eq=False)
class StationarySource(MomentSource):
    """`coarser` is the state in a smaller subspace, from which the errors of quantities are measured.

    A state that is not Gaussian has `samples`, unless its file lacks them.
    """

    state: State
    coarser: State | None
    samples: PathSamples | None

    @property
    def remedy(self) -> str:
        return "Call `stationary` with a lower tol."

    def sampler(self, position: int, count: int, seed: int) -> Sampler:
        frame = self.state.frame
        if self.samples is not None:
            return self.samples.sampler([frame, frame], 1, count, seed)
        if not self.report.gaussian:
            raise no_paths("stationary")

        def draw(view: View) -> Iterator[Array]:
            own, generator = view.of_frame(frame), np.random.default_rng(seed)
            for part in chunks(count, max(view.size, *own.weights.shape)):
                normals = generator.standard_normal((part.stop - part.start, len(own.weights)))
                yield own.mean + own.expand(normals @ own.weights)

        return draw

    def realize(self, position: int, view: View, increments: ArrayLike, grid: ArrayLike | None) -> Array:
        raise InputError("A stationary state depends on all the past of its noise. For a recorded noise use `solve`.")

    def row(self, index: list[tuple[int, int]]) -> int:
        if index:
            raise InputError("A stationary state has no chaos coefficients but its mean. For those use `solve`.")
        return 0

    def rows_by_noise(self, position: int, total: bool) -> list[Array]:
        found: list[list[int]] = [[] for _ in self.report.noise_names]
        first = 0
        for count, terms in self.state.groups:
            if total and count and terms is None:
                raise InputError(
                    "The interactions of several multiplying terms are not told apart in a stationary state, so it "
                    "has no total Sobol shares. Use sobol() for each term alone, or `solve` over a long run."
                )
            if terms is not None and (total or len(terms) == 1):
                for term in terms:
                    found[term] += range(first, first + count)
            first += count
        return [np.array(own, dtype=np.intp) for own in found]


def packed(source: StationarySource) -> Packed:
    values: dict[str, Any] = {"coarser": None}
    arrays: dict[str, Array] = {}
    for name, state in (("state", source.state), ("coarser", source.coarser)):
        if state is None:
            continue
        response = state.response
        own = {"weights": state.frame.weights, "rates": response.rates.entries, "modes": response.modes}
        for number, forcing in enumerate(response.forcings):
            own[f"loads/{number}"] = forcing.loads
            if forcing.direct is not None:
                own[f"direct/{number}"] = forcing.direct
        values[name] = {
            "groups": state.groups,
            "colours": [asdict(forcing.colour) for forcing in response.forcings],
            "complex": {key: np.iscomplexobj(array) for key, array in own.items()},
        }
        for key, array in own.items():
            arrays[f"{name}/{key}"] = np.ascontiguousarray(array).view(float) if np.iscomplexobj(array) else array
    if source.samples is not None:
        values["multiplied"], own = pack_multiplied(source.samples.paths)
        arrays |= {f"multiplied/{key}": array for key, array in own.items()}
    return values, arrays


def read_source(store: Store) -> StationarySource:
    basis, times, frames, report = read_parts(store)
    state, coarser = (_read_state(store, name, frames[0]) for name in ("state", "coarser"))
    if state is None:
        raise ValueError("the stationary state is missing")
    samples = None
    if (values := store.description["stationary"].get("multiplied")) is not None:
        paths = unpack_multiplied(values, lambda key: store[f"stationary/multiplied/{key}"], 2, state.frame)
        samples = PathSamples(paths)
    return StationarySource(basis, times, [state.frame], report, state, coarser, samples)


def _read_state(store: Store, name: str, frame: Frame) -> State | None:
    values = store.description["stationary"][name]
    if values is None:
        return None
    own = {
        key: store[f"stationary/{name}/{key}"].view(complex if is_complex else float)
        for key, is_complex in values["complex"].items()
    }
    if sum(abs(count) for count, _ in values["groups"]) > len(own["weights"]):
        raise ValueError(f"the groups of stationary/{name} claim more rows than it holds")
    forcings = [
        Forcing(Colour(**colour), own[f"loads/{number}"], own.get(f"direct/{number}"))
        for number, colour in enumerate(values["colours"])
    ]
    response = Response(Rates(own["rates"]), own["modes"], forcings, frame.vectors)
    return State(Frame(frame.mean, own["weights"], frame.vectors), values["groups"], response)
