"""Turning any exception into a code that may leave the site, and a detail that may not."""

import sqlite3

from pride_party.data.table import DataError
from pride_protocol.errors import RoundError, UsageError
from pride_protocol.transport import log_fault
from pride_protocol.v1 import run_pb2 as wire


def as_round_error(error: Exception) -> RoundError:
    """The code and the detail for any `error`. An unexpected one is logged without its text."""
    if isinstance(error, RoundError):
        return error
    if isinstance(error, DataError):
        return RoundError(wire.ERROR_CODE_NOT_READY, str(error))
    if isinstance(error, UsageError):
        return RoundError(
            wire.ERROR_CODE_INVALID_PLAN, f"The coordinator's plan is invalid: {error}"
        )
    if isinstance(error, OSError | sqlite3.Error):
        detail = (
            f"Cannot use the state folder: {error}. If its disk is full, try `pride-party prune`."
        )
        return RoundError(wire.ERROR_CODE_STORAGE, detail)
    if isinstance(error, MemoryError):
        detail = "The machine ran out of memory. Use a smaller --tau-subs, or exclude columns."
    elif isinstance(error, OverflowError):
        detail = "The fit left the range of floating-point numbers. Rescale the response or λ."
    else:
        detail = f"PrIDE has a fault ({type(error).__name__}). Report it with the daemon's log."
        log_fault(error)
    return RoundError(wire.ERROR_CODE_INTERNAL, detail)
