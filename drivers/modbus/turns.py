"""When one device of a link may be asked again, after it has failed to answer."""

from loopwright.drivers.backoff import Backoff

_SHARED_WAIT = (2, 5)
"""The least and the longest wait for a silent device that has neighbours, in timeouts."""


class Turns:
    """A device's back-off, in which reads cannot crowd out writes.

    Some devices ignore a read that they dislike. They must still get their outputs, the safe
    ones above all.
    """

    def __init__(self, timeout: float, max_backoff: float, *, shared: bool) -> None:
        least, longest = (timeouts * timeout for timeouts in _SHARED_WAIT)
        self.backoff = Backoff(max(max_backoff, longest), least) if shared else Backoff(max_backoff)
        self._insist = self._given_up = self._answered = False
        self._half_alive = self._wrote_last = self._write_owed = False

    def begin(self, *, insist: bool) -> None:
        """Start a round of requests, in which the device may fail once."""
        self._insist = insist
        self._given_up = self._answered = False

    def take(self, *, writes: bool) -> bool:
        """Whether a request may go now."""
        exempt = self._insist or (writes and self._half_alive)
        if self._given_up or (self.backoff.waiting and not exempt):
            self._write_owed |= writes and self.backoff.failures > 1 and not self._wrote_last
            return False
        self._given_up = self._write_owed and not writes and not self._insist
        self._write_owed, self._wrote_last = False, writes
        return not self._given_up

    def succeeded(self) -> None:
        """It answered."""
        self._answered = True
        self.backoff.succeeded()

    def failed(self, reason: str) -> None:
        """It did not answer, or made no sense."""
        self._given_up, self._half_alive = True, self._answered
        self.backoff.failed(reason)
