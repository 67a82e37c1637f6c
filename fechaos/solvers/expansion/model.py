"""Makes the model of a solution from the coefficients that `solve` has stepped."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fechaos.discrete.coefficients import Truncation, mean_shifts
from fechaos.results.frames.frame import Frame
from fechaos.results.models.expansion import ExpansionModel
from fechaos.results.models.model import Model
from fechaos.results.sampling.time_modes import TimeModes
from fechaos.solvers.frames import FrameMaker, first_frame
from fechaos.solvers.settings import Settings
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.operators import Operators
from fechaos.support.types import Array


@dataclass(frozen=True)
class Stepped:
    """The `coefficients` at some saved times that share a `grid`, with the `rows` of `Measurement.missing`."""

    grid: TimeGrid
    truncation: Truncation
    coefficients: list[Array]
    rows: Array | None


def model_of(
    settings: Settings, operators: Operators, means: list[Array], parts: Sequence[Stepped], terms: int
) -> Model:
    """`means` are those without noise. The `parts` cover all saved times after 0, in the first so many `terms`."""
    discretisation, times, indices = settings.discretisation, settings.discretisation.times, parts[0].truncation.indices
    maker = FrameMaker(discretisation, operators)
    frames = [first_frame(discretisation, settings.start, indices)]
    for part in parts:
        shifts = mean_shifts(operators, part.grid, part.truncation.saved_steps, [rows[0] for rows in part.coefficients])
        for number, (rows, shift) in enumerate(zip(part.coefficients, shifts, strict=True)):
            mean, missing = means[len(frames) - 1] + shift, None if part.rows is None else part.rows[number]
            frames.append(maker.frame(mean, times[len(frames)], rows[1:], missing))
    if settings.keeps_moments:
        return Model(times, [_compacted(frame) for frame in frames])
    grids = [parts[0].grid, *(part.grid for part in parts for _ in part.coefficients)]
    modes = [parts[0].truncation.modes[0], *(modes for part in parts for modes in part.truncation.modes)]
    damped = None if settings.grid is not None else [grid.damped for grid in grids]
    noises, t_end = discretisation.noises(terms), discretisation.t_end
    time_modes = TimeModes([grid.times for grid in grids], modes, noises, terms, t_end, damped)
    return ExpansionModel(times, frames, indices, time_modes)


def _compacted(frame: Frame) -> Frame:
    """With the same covariance, in no more rows than columns."""
    rows, columns = frame.weights.shape
    return replace(frame, weights=np.asarray(np.linalg.qr(frame.weights, mode="r"))) if rows > columns else frame
