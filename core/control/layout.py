"""The arrays that hold a controller. All are made before the first scan.

Values are in the signal's own unit. Fields named `..._for` are seconds. A gain or move marked
"per scan" has the period folded in.
"""

from typing import NamedTuple

import numpy as np

from loopwright.core.control.network import Network, Records

PID, IMC, STATE_FEEDBACK = range(3)

INPUT = np.dtype(
    [
        # Given before each step
        ("reading", "f8"),  # NaN if its quality is bad or it is stale
        # From the project
        ("nominal", "f8"),
        ("low", "f8"),
        ("high", "f8"),
        ("smoothing", "f8"),  # the share of the old value that the filter keeps, per scan
        ("max_ramp", "f8"),  # of the setpoint, per scan
        # From the settings
        ("reach_low", "f8"),  # imc: the furthest that the MVs can move it within their limits
        ("reach_high", "f8"),
        # State
        ("target", "f8"),  # the setpoint that was asked for
        ("setpoint", "f8"),  # on its ramp to the target
        ("value", "f8"),  # the last good reading, filtered
        ("feedback", "f8"),  # what the law acts on, as a deviation from nominal
        ("disturbance", "f8"),  # imc: the feedback less the model's, at the last good reading
        ("ise", "f8"),
        ("iae", "f8"),
        ("good", "?"),
        ("seen", "?"),  # it has been good at least once
    ],
    align=True,
)
"""A PV or a monitor."""

OUTPUT = np.dtype(
    [
        # Given before each step
        ("found", "f8"),  # the output as read from the device, or NaN; followed until taken
        ("readback", "f8"),  # the actuator's position, or NaN
        # From the project
        ("nominal", "f8"),
        ("low", "f8"),
        ("high", "f8"),
        ("max_move", "f8"),  # per scan
        ("entry_move", "f8"),  # per scan, while outside the limits
        ("safe", "f8"),  # NaN to hold
        ("tolerance", "f8"),  # of the read-back
        ("track", "i8"),  # the input that it follows in track, or -1
        # From the settings
        ("group", "i8"),  # the first MV of its group; itself if it has none
        ("tracking", "f8"),  # the share of a shortfall that is taken off the bias, per scan
        ("block", "i8"),  # imc: the first of the MVs that it interacts with
        ("smoothing", "f8"),  # imc: the share of `arrears` that is kept, per scan
        ("catch_up", "f8"),  # imc: the gain on `arrears`
        # State
        ("value", "f8"),  # what is to be written
        ("applied", "f8"),  # what the plant gets, as far as is known
        ("manual", "f8"),  # the value asked for in manual
        ("demand", "f8"),  # the law's wish
        ("increment", "f8"),  # the integral's growth in this scan
        ("bias", "f8"),  # the law's integral
        ("origin", "f8"),  # imc: its value when it went to auto
        ("blend", "f8"),  # imc: the share of `origin` that is still in the demand
        ("relief", "f8"),  # imc: what it adds for other MVs that fall short
        ("wish", "f8"),  # imc: Q's output and the relief
        ("arrears", "f8"),  # imc: `wish` less `value`, through the plant's lag
        ("excess", "f8"),  # imc: how far beyond its limits Q would bring it to rest
        ("worst", "i8"),  # imc, in the first of a block: its MV of most excess, or -1
        ("blocked_for", "f8"),
        ("mode", "i8"),
        ("wanted", "i8"),  # the mode last asked for
        ("reachable", "?"),  # given before each step: the device can be written
        ("recovers", "?"),  # from the settings: its anti-windup is model recovery
        ("known", "?"),  # `value` has been read from the device, or set
        ("taken", "?"),  # taken over; nothing may be written before
        ("tripped", "?"),  # an interlock on it is latched
        ("blind", "?"),  # the law cannot drive it or its group: a reading, link or trip
        ("holding", "?"),  # it stands still until what it needs is good again
        ("driven", "?"),  # the law set it in the last scan
    ],
    align=True,
)
"""An MV."""

INTERLOCK = np.dtype(
    [
        ("input", "i8"),
        ("below", "f8"),
        ("above", "f8"),
        ("equals", "f8"),
        ("active", "?"),
        ("latched", "?"),
    ],
    align=True,
)
"""A limit that is not used is NaN."""

TIE = np.dtype([("source", "i8"), ("mv", "i8")], align=True)
"""An MV and a PV that it needs, or an interlock that trips it."""

TERM = np.dtype(
    [
        ("mv", "i8"),
        ("pv", "i8"),
        ("kp", "f8"),
        ("ki", "f8"),  # per scan
        ("kd", "f8"),  # per scan
        ("smoothing", "f8"),
        ("p_weight", "f8"),
        ("d_weight", "f8"),
        ("derivative", "f8"),
        ("last", "f8"),
    ],
    align=True,
)
"""A PID term."""

HEAD = np.dtype(
    [
        ("law", "i8"),
        ("pvs", "i8"),  # the inputs after these are monitors
        ("sample_time", "f8"),  # the period in the project's time unit
        ("fail_after", "f8"),
        ("fading", "f8"),  # imc: the share of `relief` that is kept, per scan
        ("idle", "?"),  # imc: no MV was in auto in the last scan
        ("resume", "?"),  # leave safe unasked once the cause is gone
        ("settling", "?"),  # the law's networks are still being set from the plant as found
    ],
    align=True,
)


class State(NamedTuple):
    """Everything that one step reads and writes."""

    head: Records
    inputs: Records
    outputs: Records
    interlocks: Records
    trips: Records
    needs: Records
    terms: Records
    model: Network
    """The plant, from MVs to PVs: the imc law's model, or the one for model recovery."""
    dynamics: Network
    """The imc law's Q, or the observer."""
