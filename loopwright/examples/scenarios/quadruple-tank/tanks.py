"""Johansson's four tanks, from mass balances and Torricelli's law, in cm, s and V.

Pump 1 feeds lower tank 1 and upper tank 4; pump 2 feeds lower tank 2 and upper tank 3.
Tank 3 drains into tank 1, and tank 4 into tank 2.
"""

from collections.abc import Sequence
from math import sqrt

AREAS = (28.0, 32.0, 28.0, 32.0)  # cm²
PUMPS = (3.14, 3.29)  # cm³ per second and volt
SPLITS = (0.43, 0.34)  # the share of each pump's flow that goes to its lower tank
SENSOR = 0.5  # V per cm

REST_LEVELS = (12.6, 13.0, 4.8, 4.9)
REST_VOLTS = (3.15, 3.15)


def feeds(volts: Sequence[float]) -> list[float]:
    """What the pumps send to each tank."""
    one, two = (pump * max(v, 0.0) for pump, v in zip(PUMPS, volts, strict=True))
    return [SPLITS[0] * one, SPLITS[1] * two, (1 - SPLITS[1]) * two, (1 - SPLITS[0]) * one]


# Each outlet is sized so that the operating point is exactly at rest.
_FED = feeds(REST_VOLTS)
REST_FLOWS = (_FED[0] + _FED[2], _FED[1] + _FED[3], _FED[2], _FED[3])


def derivatives(time: float, levels: Sequence[float], volts: Sequence[float]) -> list[float]:
    """How fast each level rises."""
    out = [REST_FLOWS[k] * sqrt(max(levels[k], 0.0) / REST_LEVELS[k]) for k in range(4)]
    fed, from_above = feeds(volts), (out[2], out[3], 0.0, 0.0)
    return [(fed[k] + from_above[k] - out[k]) / AREAS[k] for k in range(4)]


def sensors(levels: Sequence[float]) -> dict[str, float]:
    """The PVs."""
    return {"y1": SENSOR * levels[0], "y2": SENSOR * levels[1]}
