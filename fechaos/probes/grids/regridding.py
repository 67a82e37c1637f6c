"""One draw of the noise on several time grids, so that a difference between those has next to no sampling error."""

import numpy as np

from fechaos.probes.sampling import on_other_grid
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.pathwise import NoisePaths
from fechaos.stepping.windows.layout import WindowLayout


def joined(paths: NoisePaths) -> NoisePaths:
    """From a halved grid to the grid itself."""
    return NoisePaths(paths.increments[::2] + paths.increments[1::2], paths.variables)


def and_swapped(paths: NoisePaths) -> NoisePaths:
    """The paths on a halved grid, and then the same with the two halves of each step swapped."""
    swapped = paths.increments[np.arange(len(paths.increments)) ^ 1]
    variables = {pair: np.tile(z, 2) for pair, z in paths.variables.items()}
    return NoisePaths(np.concatenate([paths.increments, swapped], axis=2), variables)


def moved(paths: NoisePaths, grid: TimeGrid, other: TimeGrid) -> NoisePaths:
    """From a grid to any other."""
    return NoisePaths(on_other_grid(paths.increments, grid.times, other.times), paths.variables)


def in_windows(paths: NoisePaths, layout: WindowLayout | None) -> NoisePaths:
    """What the modes of a march's windows hold of them, if there are any windows."""
    return paths if layout is None else NoisePaths(layout.projected(paths.increments), paths.variables)
