"""The decorator that turns a Python function into a compiled kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, which vectorises them. NaN and infinity keep their meaning, so checks still see them.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "boundscheck": False, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile `function` on its first call. It releases the GIL and checks no bounds.

    The machine code is cached beside the source, else in the user's cache folder. Where neither can be written,
    each process compiles it anew.
    """
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except (RuntimeError, OSError):
        return cast(Function, numba.njit(**_OPTIONS)(function))


def kernel_part(function: Function) -> Function:
    """Like `kernel`, and quicker to compile, for a function that only kernels call. They cache it with themselves."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function))
