"""The configuration as it is on disk now, so that an owner's edit is in force at once."""

from pathlib import Path

from pride_party.config import PartyConfig
from pride_protocol.errors import PrideError, RoundError
from pride_protocol.v1.run_pb2 import ERROR_CODE_NOT_READY


class PolicyFile:
    """The configuration file, which is parsed again whenever its bytes have changed."""

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        self.folder = self._path.parent
        self._content = b""
        self.last_read = PartyConfig.read(path)
        """The latest valid configuration. It is for display, and no decision may rest on it."""

    def read(self) -> PartyConfig:
        """The configuration now. A file that cannot be read refuses every run."""
        try:
            if (content := self._path.read_bytes()) != self._content or not content:
                self.last_read = PartyConfig.read(self._path)
                self._content = content
        except OSError as error:
            detail = f"Cannot read {self._path}: {error.strerror}. Put it back, and try again."
            raise RoundError(ERROR_CODE_NOT_READY, detail) from None
        except PrideError as error:
            raise RoundError(ERROR_CODE_NOT_READY, str(error)) from None
        return self.last_read
