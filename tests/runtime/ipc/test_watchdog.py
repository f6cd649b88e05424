import contextlib
import signal
import subprocess
import sys

import pytest
from waiting import until

from loopwright.drivers import now
from loopwright.runtime.ipc import watchdog
from loopwright.runtime.ipc.image import Header


@contextlib.contextmanager
def watched(code):
    with subprocess.Popen([sys.executable, "-S", "-c", code]) as process:
        try:
            header = Header(beat=now())
            yield process, header, watchdog.Watchdog(header, process.pid)
        finally:
            process.kill()


@pytest.mark.parametrize("code", ["import time; time.sleep(99)", "while True: pass"])
def test_a_process_that_blocks_or_spins_without_a_beat_is_killed(code):
    with watched(code) as (process, header, dog):
        until(lambda: dog.look() or process.poll())
        assert header.hung and process.returncode == -signal.SIGKILL


def test_an_hour_that_the_watcher_slept_through_does_not_count(monkeypatch):
    with watched("import time; time.sleep(99)") as (_, header, dog):
        dog.look()
        monkeypatch.setattr(watchdog, "now", lambda: now() + 3600)
        dog.look()
        assert not header.hung
