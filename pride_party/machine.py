"""What the numerical libraries need of the machine, set up or checked before they use it."""

import ctypes
import os
import platform
import tempfile
import warnings
from pathlib import Path
from typing import Any

_M_TRIM_THRESHOLD = -1
"""The number in glibc's malloc.h of the `mallopt` parameter for how many free bytes a
heap keeps."""

_M_MMAP_THRESHOLD = -3
"""The number in glibc's malloc.h of the `mallopt` parameter for the size from which an allocation
is mapped on its own, and so goes back to the system when it is freed."""


def ensure_cache(fallback: Path) -> None:
    """Have Numba keep compiled code in `fallback`, if it can write nowhere else.

    Call it before Numba is loaded. Without a place, each module that compiles fails on import.
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    places = [os.environ.get("NUMBA_CACHE_DIR"), Path(__file__).with_name("__pycache__")]
    if not any(_is_writable(Path(place)) for place in [*places, Path(home, "numba")] if place):
        os.environ["NUMBA_CACHE_DIR"] = str(fallback)


def _is_writable(folder: Path) -> bool:
    try:
        if folder.is_absolute() or folder.exists():  # A user without a home leaves ~ as it is.
            folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def explain_old_processor() -> None:
    """Stop with the remedy where Polars would only warn, and then die of an illegal instruction."""
    show = warnings.showwarning

    def stop_or_show(message: Warning | str, *arguments: Any, **options: Any) -> None:
        if str(message).startswith("Missing required CPU features"):
            raise SystemExit(
                "Error: This processor lacks AVX2 or another instruction that Polars needs. "
                "Install its build for older ones: "
                "pip install -c constraints.txt 'polars[rtcompat]'"
            )
        show(message, *arguments, **options)

    warnings.showwarning = stop_or_show


def return_large_arrays() -> None:
    """Make the C library give large arrays back to the system.

    Left alone, glibc comes to keep freed arrays of up to 32 MB, in a heap for each thread.
    A column of a million rows is such an array, and the kept ones add up to hundreds of megabytes.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 6 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 16 * 2**20)  # Chunks in transit reuse what is below this.
