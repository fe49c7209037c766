import asyncio
import errno
import hashlib
import os
from contextlib import closing

import numpy as np
import pytest

from pride_party.peers.sink import Sink


def fill(path, data, size, whole):
    async def run():
        with closing(Sink(path)) as sink:
            for start in range(0, len(data), size):
                await sink.add(data[start : start + size])
            return await sink.fault(hashlib.sha256(whole).digest())

    return asyncio.run(run())


@pytest.mark.parametrize(("value", "fault"), [(1, None), (np.inf, "NaN or infinity")])
def test_values_are_checked_across_chunks_and_across_a_resume(tmp_path, value, fault):
    whole = np.r_[np.arange(100), value, np.arange(100)].astype("<f4").tobytes()
    (path := tmp_path / "part").write_bytes(whole[:403])
    assert fill(path, whole[403:], 7, whole) == (fault and f"its sketch holds {fault}")
    assert path.read_bytes() == whole


def test_one_failed_sync_fails_the_file(tmp_path, monkeypatch):
    faults = [OSError(errno.EIO, "Input/output error")]

    def sync(descriptor):
        if faults:
            raise faults.pop()

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises(OSError, match="Input/output"):
        fill(tmp_path / "part", bytes(4000), 4, bytes(4000))
