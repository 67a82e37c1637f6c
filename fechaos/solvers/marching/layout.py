"""The steps and windows of a march, and their errors.

By default the windows shrink towards a saved time as the steps of `solve` do, for as long as that helps. A window holds
a few equal steps, and it is the noise's projection on its modes that is checked.
"""

from functools import partial

import numpy as np

from fechaos.discrete.gauges import Gauges
from fechaos.discrete.run import Run
from fechaos.noise.processes import Custom
from fechaos.noise.structures import DENSE_LIMIT
from fechaos.probes.grids.grid_check import CheckedGrid
from fechaos.probes.grids.run_grids import GridErrors, RunGrids
from fechaos.probes.meter import ROUGH_ACCURACY, ErrorMeter, Measurement, ProbeDesign
from fechaos.probes.sampling import NoiseSample, on_other_grid
from fechaos.solvers.settings import MarchSettings
from fechaos.stepping.grid import MOST_STEPS, TimeGrid
from fechaos.stepping.operators import Operators
from fechaos.stepping.pathwise import NoisePaths
from fechaos.stepping.windows.layout import WindowLayout
from fechaos.stepping.workers import Workers
from fechaos.support.progress import Progress
from fechaos.support.streams import Stream

_PROBES = 32  # give the variance that a point misses to about a third, as the rows that they are mixed into do


def lay_out(settings: MarchSettings, grids: RunGrids) -> tuple[TimeGrid, WindowLayout, GridErrors]:
    run = grids.run
    if run.given is not None:
        layout = WindowLayout(run.given.steps_before(settings.edges), settings.modes, settings.time_basis)
        return run.given, layout, grids.given_errors(layout)
    windowing = partial(
        WindowLayout.along, edges=np.zeros(0, int), modes=settings.modes, time_basis=settings.time_basis
    )
    coarse, errors = grids.one_for_all(settings.edges, windowing)
    windows = WindowLayout.along(coarse, coarse.steps_before(settings.edges), settings.modes, settings.time_basis)
    longest = settings.discretisation.t_end / settings.least_steps
    steps_before = np.append(0, np.cumsum(coarse.pieces_for(longest)))
    layout = WindowLayout(steps_before[windows.window_steps], settings.modes, settings.time_basis)
    return coarse.no_longer_than(longest), layout, errors


def most_steps(run: Run) -> int:
    """Of a whole march."""
    return DENSE_LIMIT if any(isinstance(noise, Custom) for noise in run.noises) else MOST_STEPS


def beyond_modes(
    operators: Operators, gauges: Gauges, grid: TimeGrid, layout: WindowLayout, reference: CheckedGrid
) -> Measurement:
    """What the windows' modes leave out at a saved time."""
    times = reference.grid.times

    def whole(sample: NoiseSample) -> NoisePaths:
        return NoisePaths(sample.increments)

    def in_windows(sample: NoiseSample) -> NoisePaths:
        held = layout.projected(on_other_grid(sample.increments, times, grid.times))
        return NoisePaths(on_other_grid(held, grid.times, times))

    design = ProbeDesign([0, Stream.WINDOW_MODES], ROUGH_ACCURACY)
    system = operators.on(reference.grid)
    meter = ErrorMeter(reference.noises, system, [len(reference.grid)], [whole, in_windows], design, Workers())
    meter.add_probes(_PROBES)
    return meter.measure(Progress(), gauges=partial(gauges.variances, operators))
