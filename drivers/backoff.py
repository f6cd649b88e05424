"""When to try again after a failure."""

from typing import Annotated

from pydantic import Field

from loopwright.core.schema import Duration, Table
from loopwright.drivers.interface import now

_FIRST_WAIT = 0.05


class RetryKeys(Table):
    """The key of `[link.NAME]` that every built-in protocol has."""

    max_backoff: Annotated[Duration, Field(gt=0, le=3600)] = 2.0


class Backoff:
    """A short wait after one failure; then waits that double, from `least` up to `cap`."""

    def __init__(self, cap: float, least: float = 2 * _FIRST_WAIT) -> None:
        self._cap, self._least = cap, least
        self._wait = self._due = 0.0
        self.failures = 0
        """How many there have been in a row."""
        self.reason = ""
        """The last failure, or empty after a success."""

    @property
    def waiting(self) -> bool:
        """Whether it is too early to try again."""
        return bool(self.reason) and now() < self._due

    def failed(self, reason: str) -> None:
        """Start the next wait."""
        wait = max(2 * self._wait, self._least) if self.reason else _FIRST_WAIT
        self._wait = min(wait, self._cap)
        self._due = now() + self._wait
        self.failures += 1
        self.reason = reason

    def succeeded(self) -> None:
        """Forget the failures."""
        self.failures, self.reason = 0, ""
