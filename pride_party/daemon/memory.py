"""Making the C library give large arrays back to the system."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def return_large_arrays() -> None:
    """Left alone, glibc comes to keep freed arrays of up to 32 MB, in a heap for each thread.

    A column of a million rows is such an array, and the kept ones add up to hundreds of megabytes.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 6 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 16 * 2**20)  # Chunks in transit reuse what is below this.
