"""Sets the process up for a steady flow of large, short-lived buffers."""

import atexit
import contextlib
import ctypes
import gc
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT_BYTES, _LARGEST_REUSED_BYTES = 64 * 2**20, 16 * 2**20
_OBJECTS_BETWEEN_COLLECTIONS = 10_000  # more than a batch holds, and frees by itself


def reuse_freed_buffers() -> None:
    """By default glibc hands each frame's buffers back to the kernel, which must clear them anew.

    This affects the whole process, so the commands call it and the Python API does not.
    """
    with contextlib.suppress(AttributeError):  # not glibc
        if sys.platform == "linux":
            set_option = ctypes.CDLL(None).mallopt
            set_option(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
            set_option(_M_TRIM_THRESHOLD, _KEPT_BYTES)


def collect_seldom() -> None:
    """Walking Numba's objects, as they load and again at exit, is a third of a short command."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def spare_collector() -> None:
    """Once started: a full collection would stop the loop to walk every imported module."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
