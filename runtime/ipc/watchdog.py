"""Telling a scan that hangs from one that is only kept waiting."""

import contextlib
import os
import signal
from pathlib import Path

from loopwright.drivers import now
from loopwright.runtime.ipc.image import Header

BEAT = 0.2
"""The longest that the scan, or one who watches it, sleeps."""

PATIENCE = 0.55
_PATIENCE_WHEN_STARVED = 5.0
_BURNT = 0.2
"""Processor seconds without a beat that show an endless loop."""


class Watchdog:
    """Kills a scan whose heartbeat has stopped. Link workers take its death as their signal.

    Only silence that the watcher has seen counts. So a suspend, or a pause of the whole machine
    or container, which stops the watcher too, does not trip it.
    """

    def __init__(self, header: Header, pid: int) -> None:
        self._header, self._pid = header, pid
        self._beat = self._silence = 0.0
        self._looked = now()
        self._used: float | None = None

    def look(self) -> None:
        """Call this at least every `BEAT`, for as long as the scan's process exists."""
        beat, time = self._header.beat, now()
        seen, self._looked = min(time - max(self._looked, beat), 1.25 * BEAT), time
        if beat != self._beat or not beat:
            self._beat, self._silence, self._used = beat, 0.0, None
        self._silence += seen
        if self._silence > PATIENCE / 2 and self._hangs():
            self._header.hung = True
            with contextlib.suppress(ProcessLookupError):
                os.kill(self._pid, signal.SIGKILL)

    def _hangs(self) -> bool:
        try:
            fields = Path(f"/proc/{self._pid}/stat").read_bytes().rpartition(b")")[2].split()
        except OSError:
            return self._silence > PATIENCE
        used = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
        self._used = used if self._used is None else self._used
        starved = fields[0] in (b"R", b"D") and used - self._used < _BURNT
        return self._silence > (_PATIENCE_WHEN_STARVED if starved else PATIENCE)
