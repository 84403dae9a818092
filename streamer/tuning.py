"""Settings of the interpreter and the allocator that suit a long-running stream processor."""

import ctypes
import gc
import platform

# From glibc's malloc.h.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8


def collect_garbage_rarely() -> None:
    """Imports and fetches make many objects with no cycles, which are not worth scanning."""
    gc.set_threshold(200_000)


def return_freed_memory() -> None:
    """Left alone, glibc keeps the largest arrays that it has ever freed, once for each thread."""
    if platform.libc_ver()[0] == "glibc":
        for option, value in (
            (_ARENA_MAX, 1),
            (_MMAP_THRESHOLD, 6 << 20),
            (_TRIM_THRESHOLD, 24 << 20),
        ):
            ctypes.CDLL(None).mallopt(option, value)
