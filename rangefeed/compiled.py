"""Turns plain loops into machine code, with Numba."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import numba

_P = ParamSpec("_P")
_R = TypeVar("_R")


def kernel(loop: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compiles `loop` on first use and keeps the result on disk. It runs without the GIL.

    Nothing checks a kernel's indices, so it must. Division by zero gives infinity or NaN.
    """
    try:
        compiled = numba.njit(nogil=True, error_model="numpy", cache=True)(loop)
    except RuntimeError:  # no folder is writable
        compiled = numba.njit(nogil=True, error_model="numpy")(loop)
    return cast(Callable[_P, _R], compiled)
