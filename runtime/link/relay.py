"""Time proportioning: an MV as the share of each cycle for which a switch is on."""

import math


class Relay:
    """One pulse in each cycle, from its start. `levels` are the MV when always off and always on.

    The pulse ends by the newest value, so a trip acts at once, but it never starts a second time
    in one cycle, so noise cannot make the switch chatter.
    """

    def __init__(self, levels: tuple[float, float], cycle: float) -> None:
        self._off, self._on = levels
        self._cycle = cycle
        self._spent = -1
        self.next_edge = math.inf
        """When `switch` should be asked again, if the value stays the same."""

    def switch(self, value: float, time: float) -> float:
        """1 or 0, at `time` from the start of the first cycle."""
        share = (value - self._off) / (self._on - self._off)
        number = math.floor(time / self._cycle)
        pulse_end = (number + share) * self._cycle
        if time >= pulse_end:
            self._spent = number
        on = share >= 1 or self._spent != number
        self.next_edge = pulse_end if on else (number + 1) * self._cycle
        if not 0 < share < 1:
            self.next_edge = math.inf
        return float(on)

    def parked(self, value: float) -> float:
        """The state to leave it in when nobody will cycle it: off, unless `value` is always on."""
        return float(value == self._on)

    def value_of(self, state: float) -> float:
        """The MV that a switch found in `state` stands for."""
        return math.nan if math.isnan(state) else self._on if state else self._off
