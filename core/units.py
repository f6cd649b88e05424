"""Times as people write them."""

import math
import re
from typing import Literal

from loopwright.core.errors import InputError

TimeUnit = Literal["s", "min", "h"]

SECONDS: dict[str, float] = {"us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86400}
_SPELLINGS = {
    "μs": "us",
    "sec": "s",
    "second": "s",
    "minute": "min",
    "hr": "h",
    "hour": "h",
    "day": "d",
}
_DURATION = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*([^\W\d]+)")


def parse_duration(text: object) -> float:
    """Seconds in a time such as "200ms" or "1.5 min". A bare number is refused."""
    match = _DURATION.fullmatch(text.strip().casefold()) if isinstance(text, str) else None
    if match:
        word = match[2]
        singular = word.removesuffix("s") if len(word) > 2 else word
        unit = _SPELLINGS.get(singular, singular)
        if unit in SECONDS and math.isfinite(seconds := float(match[1]) * SECONDS[unit]):
            return seconds
    raise InputError(
        f'{text!r} is not a time with a unit. Write it like "200ms", "30s", "5min" or "2h".'
    )


def format_duration(seconds: float) -> str:
    """A short form that `parse_duration` reads back."""
    for unit in ("d", "h", "min"):
        if seconds >= SECONDS[unit] and seconds % SECONDS[unit] == 0:
            return f"{seconds / SECONDS[unit]:.12g}{unit}"
    return f"{seconds * 1000:.12g}ms" if 0 < seconds < 1 else f"{seconds:.12g}s"


def split_samples(time: float, period: float) -> tuple[int, float]:
    """`time` as whole periods and a fraction in [0, 1); 0.3 at 0.1 is exactly (3, 0)."""
    samples = time / period
    nearest = round(samples)
    if abs(samples - nearest) <= 1e-12 * max(nearest, 1):
        return nearest, 0.0
    return math.floor(samples), samples - math.floor(samples)


def first_sample(time: float, period: float) -> int:
    """The number of the first sample at or after `time`."""
    whole, fraction = split_samples(time, period)
    return whole + bool(fraction)
