"""The modes of an MV, and the one table of changes between them.

A person asks for a mode. The output stage raises the other three events: FAIL when something
that the MV needs has been bad for `fail_after`, TRIP while an interlock is latched, and CLEAR
when, with `resume = "auto"`, the cause of a FAIL or TRIP is gone.
"""

from enum import IntEnum

import numpy as np

from loopwright.core.control.compiler import compiled


class Mode(IntEnum):
    """Who decides an MV's value."""

    MANUAL = 0
    AUTO = 1
    SAFE = 2
    TRACK = 3

    @property
    def word(self) -> str:
        """The mode as files, commands and screens spell it."""
        return self.name.lower()


MANUAL, AUTO, SAFE, TRACK = (int(mode) for mode in Mode)
MODES = {mode.word: mode for mode in Mode}

FAIL, TRIP, CLEAR = 4, 5, 6
"""Events; asking for a mode is the event with that mode's number."""

_BACK = -1
"""To the mode that a FAIL or TRIP interrupted."""

# fmt: off
_NEXT = np.array([
    # asked: manual  auto  safe  track    FAIL  TRIP  CLEAR
    [        MANUAL, AUTO, SAFE, TRACK,   SAFE, SAFE, MANUAL],  # in manual
    [        MANUAL, AUTO, SAFE, TRACK,   SAFE, SAFE, AUTO  ],  # in auto
    [        MANUAL, AUTO, SAFE, TRACK,   SAFE, SAFE, _BACK ],  # in safe
    [        MANUAL, AUTO, SAFE, TRACK,   SAFE, SAFE, TRACK ],  # in track
])
# fmt: on


@compiled
def next_mode(mode: int, wanted: int, event: int) -> int:
    """The mode after `event`; `wanted` is the mode that was last asked for."""
    after: int = _NEXT[mode, event]
    return wanted if after == _BACK else after
