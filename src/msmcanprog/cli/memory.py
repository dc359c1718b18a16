"""Keeps freed memory for the next call of compiled code, which would otherwise wait for the system to map it again.

Each call allocates its working arrays as one block. The GNU C library gives a large block back to the system as soon as
it is freed, and the next call then faults every page in anew. That can take a third of a command's time.
"""

import ctypes
import os
import platform

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8
"""The numbers by which `mallopt` knows these settings."""
_KEPT_BYTES = 256 * 2**20


def keep_freed_memory() -> None:
    """It holds for the whole process, so only the commands do it, and not where the user has tuned the allocator."""
    if platform.libc_ver()[0] != "glibc" or any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ):
        return
    library = ctypes.CDLL(None)
    # Only the main thread's arena can grow to hold a block of any size, so all threads share that one.
    for setting, value in ((_MMAP_MAX, 0), (_ARENA_MAX, 1), (_TRIM_THRESHOLD, _KEPT_BYTES)):
        library.mallopt(setting, value)
