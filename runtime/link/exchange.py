"""What a link worker reads and writes, and what it tells the scan of each MV's device.

An MV is *lost* while its device does not answer, and *refused* while its writes are not
confirmed. Either makes it unreachable. A refused MV is still written, as nothing else can show
that writing works again. A lost one is not, until the scan has seen the loss and been told what
the device now holds, so that control resumes from there. A new worker starts with all MVs lost.
"""

import math
from typing import Any

import numpy as np

from loopwright.drivers import Driver, Quality, Reading, now
from loopwright.runtime.link.relay import Relay
from loopwright.runtime.link.wiring import Wiring


class Exchange:
    """One link's traffic. Times are clock seconds."""

    def __init__(self, wiring: Wiring, driver: Driver, speed: float) -> None:
        self._wiring, self._driver = wiring, driver
        self._mvs = tuple(output.name for output in wiring.outputs)
        self._index = np.array([output.index for output in wiring.outputs], np.intp)
        self._relays = {
            output.name: Relay(output.levels, output.cycle / speed)
            for output in wiring.outputs
            if output.cycle
        }
        self._lost, self._refused = set(self._mvs), set[str]()
        self._taken: dict[str, float] = {}
        self._reachable: set[str] = set()
        """As the scan last saw it."""
        self._beats = 0
        self._in_charge = self._silent = self._beat_refused = False
        self.reached = False
        self.reason = ""
        self.next_edge = math.inf
        """When a relay is next to switch, counted from scan 0."""

    @property
    def up(self) -> bool:
        """Whether every device answers, and takes what it is sent."""
        return self.reached and not (self._silent or self._refused or self._beat_refused)

    def follow(self, record: Any) -> None:
        """Take the outputs from the scan's newest record."""
        values, taken, reachable = (
            record[field][self._index].tolist() for field in ("value", "taken", "reachable")
        )
        self._taken = {name: x for name, x, on in zip(self._mvs, values, taken, strict=True) if on}
        self._reachable = {name for name, on in zip(self._mvs, reachable, strict=True) if on}
        self._in_charge = bool(self._taken) if self._mvs else bool(record["taken"].any())

    def read(self, life: float) -> list[float]:
        """A sample for the scan, laid out as in `LinkImage`. A reading is good for `life`."""
        measured, mvs = self._wiring.measured, self._mvs
        settled = len(self._taken) == len(self._reachable) == len(mvs)
        watching = not settled or self._lost or self._refused
        names = measured + mvs if watching else measured
        readings = self._driver.read(names) if names else {}
        self._judge(readings)
        found = [self._found(name, readings[name]) if watching else math.nan for name in mvs]
        reachable = [float(name not in self._lost and name not in self._refused) for name in mvs]
        values = [readings[name].value for name in measured]
        expiries = [readings[name].time + life for name in measured]
        return [self.up, *values, *found, *reachable, *expiries, *[now() + life] * (2 * len(mvs))]

    def write(self, time: float, *, relays_only: bool = False) -> bool:
        """Send the outputs, `time` after scan 0, and say whether they were all confirmed."""
        values = {
            name: value
            for name, value in self._taken.items()
            if name not in self._lost
            and (name in self._reachable or name in self._refused)
            and (not relays_only or name in self._relays)
        }
        self.next_edge = math.inf
        for name in self._relays.keys() & values.keys():
            values[name] = self._relays[name].switch(values[name], time)
            self.next_edge = min(self.next_edge, self._relays[name].next_edge)
        if (heartbeat := self._wiring.heartbeat) and self._in_charge and not relays_only:
            self._beats += 1
            values[heartbeat] = self._beats
        if not values:
            return False
        failed = self.send(values)
        if heartbeat in values:
            self._beat_refused = heartbeat in failed
        self._refused = (self._refused - values.keys()) | (failed.keys() - {heartbeat})
        return not failed

    def send(self, values: dict[str, float], *, insist: bool = False) -> dict[str, float]:
        """Write once, and give back what was not confirmed."""
        failed = {}
        for name, written in self._driver.write(values, insist=insist).items():
            if written.confirmed:
                self.reached = True
            else:
                failed[name], self.reason = values[name], f"{name}: {written.reason}"
        return failed

    def last_values(self, *, leave: bool) -> dict[str, float]:
        """What the MVs that were taken over are to be left at."""
        values = {}
        for output in self._wiring.outputs:
            if output.name in self._taken:
                stays = leave or math.isnan(output.safe)
                value = self._taken[output.name] if stays else output.safe
                relay = self._relays.get(output.name)
                values[output.name] = relay.parked(value) if relay else value
        return values

    def _judge(self, readings: dict[str, Reading]) -> None:
        bad = [name for name, reading in readings.items() if reading.quality is not Quality.GOOD]
        silent = [name for name in bad if readings[name].quality is Quality.LOST]
        self._silent = bool(silent)
        self.reached = self.reached or len(silent) < len(readings) or not self._wiring.points
        for name in (silent or bad)[:1]:
            self.reason = f"{name}: {readings[name].reason}"

    def _found(self, name: str, reading: Reading) -> float:
        if reading.quality is Quality.LOST:
            self._lost.add(name)
        elif name in self._lost and name not in self._reachable:
            self._lost.remove(name)
            self._refused.discard(name)
        if relay := self._relays.get(name):
            # Once it is being cycled, its state at one instant says nothing of its share.
            return math.nan if name in self._taken else relay.value_of(reading.value)
        return reading.value
