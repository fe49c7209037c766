"""What parties and the coordinator share: stubs, parameters, errors, certificates and channels."""

import os

try:
    import fcntl  # noqa: F401
except ImportError:
    raise SystemExit(
        "Error: PrIDE does not run on Windows itself. Install it in WSL (wsl --install)."
    ) from None

VERSION = "0.2.0"

# gRPC reads these once, on import. Its own log lines would bury our one-line errors, and its
# fork handlers are of no use to processes that fork only to start another program.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
