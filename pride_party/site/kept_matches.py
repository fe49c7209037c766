"""The latest match of a data set with each group of peers, kept so that a later run can skip it."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pride_protocol.certificates import fingerprint
from pride_protocol.plan import Plan
from pride_protocol.state import private_folder, write_private


@dataclass(frozen=True, repr=False)
class KeptMatch:
    """The outcome of a match, and what is needed to tell whether it still holds."""

    own_list: bytes
    """A SHA-256 of this party's IDs and its rules for them. It never leaves the site."""
    token: bytes
    """A SHA-256 of the run's ID and the shared IDs. Each member of that run has the same one."""
    is_shared: NDArray[np.bool_]
    """Whether each of this party's IDs, in sorted order, is shared. Up to seven places of padding
    may follow."""


class KeptMatches:
    """The kept matches on disk. Each lies among its run's files, and so is pruned with those."""

    def __init__(self, runs: Path) -> None:
        self._runs = runs

    def find(self, section: str, plan: Plan) -> KeptMatch | None:
        """The kept match of the data set in this `section` with the `plan`'s members, if any."""
        for path in self._runs.glob(f"*/{_file_name(section, plan)}"):
            data = path.read_bytes()
            bits = np.unpackbits(np.frombuffer(data[64:], np.uint8))
            return KeptMatch(data[:32], data[32:64], bits.astype(bool))
        return None

    def save(self, section: str, plan: Plan, match: KeptMatch) -> None:
        """Keep the `match` that the `plan`'s run has made, in place of any earlier one."""
        name = _file_name(section, plan)
        for path in list(self._runs.glob(f"*/{name}")):
            path.unlink(missing_ok=True)
        data = match.own_list + match.token + np.packbits(match.is_shared).tobytes()
        write_private(private_folder(self._runs / plan.run_id) / name, data)


def _file_name(section: str, plan: Plan) -> str:
    members = sorted((member.name, fingerprint(member.certificate)) for member in plan.members)
    return f"match-{hashlib.sha256(json.dumps([section, members]).encode()).hexdigest()[:32]}"
