"""The errors and warnings of fechaos."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class FechaosError(Exception):
    """Base of every error that fechaos raises on purpose."""


class InputError(FechaosError, ValueError):
    """An argument that cannot be used. The message names the cause and the remedy."""


class MeshError(FechaosError):
    """A file that cannot be read or written."""


class MemoryLimitError(FechaosError, MemoryError):
    """A run that was refused because it would not fit in memory."""


class AccuracyWarning(UserWarning):
    """A result that may be less accurate than it looks."""


def warn_accuracy(message: str) -> None:
    """Raise an `AccuracyWarning` at the line of the user's program that called fechaos."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
