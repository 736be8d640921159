"""Tunes the allocator and the garbage collector for a flow of large, short-lived buffers.

These settings affect the whole process, so the commands apply them and the Python API does not.
"""

import atexit
import contextlib
import ctypes
import gc
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT_BYTES, _LARGEST_REUSED_BYTES = 64 * 2**20, 16 * 2**20
_OBJECTS_BETWEEN_COLLECTIONS = 10_000  # more than one batch of datagrams creates


def reuse_freed_buffers() -> None:
    """Tells glibc to keep freed buffers for reuse.

    By default it may return each frame's buffers to the kernel, and the next frame then pays a page
    fault for every 4 KiB.
    """
    with contextlib.suppress(AttributeError):  # not glibc
        if sys.platform == "linux":
            set_option = ctypes.CDLL(None).mallopt
            set_option(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
            set_option(_M_TRIM_THRESHOLD, _KEPT_BYTES)


def collect_seldom() -> None:
    """Makes garbage collections rarer, and skips the one at exit.

    Otherwise a third of a short command's time goes on walking Numba's objects.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def freeze_heap() -> None:
    """Exempts all that exists now from collection. Call it once the daemon has started.

    A full collection would otherwise stop the event loop to walk every imported module.
    """
    gc.collect()
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
