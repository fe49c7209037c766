"""A notifier's fate is logged, and nothing waits for it."""

import asyncio
import logging
import sys

import pytest

from pride_party.site import notifier


@pytest.mark.parametrize(
    ("command", "seconds", "words"),
    [
        (["./absent"], 60, "could not be started"),
        ([sys.executable, "-c", "raise SystemExit(3)"], 60, "the status 3"),
        ([sys.executable, "-c", "import time; time.sleep(3600)"], 0.1, "was killed"),
    ],
)
def test_a_notifier_that_fails_or_hangs_is_only_logged(
    monkeypatch, tmp_path, command, seconds, words
):
    logged = []
    monkeypatch.setattr(notifier, "NOTICE_SECONDS", seconds)
    monkeypatch.setattr(logging.getLogger("pride"), "error", lambda *parts: logged.append(parts))

    async def tell():
        notifier.Notifier().tell(command, tmp_path, {"purpose": "x"})
        assert not logged
        await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()})

    asyncio.run(tell())
    assert words in logged[0][1]
