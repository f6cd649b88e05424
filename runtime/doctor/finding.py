"""One thing that the doctor looked at."""

from dataclasses import dataclass
from typing import Literal

Verdict = Literal["ok", "warn", "fail"]


@dataclass(frozen=True)
class Finding:
    """What was seen, and, unless it is fine, what to change."""

    topic: str
    verdict: Verdict
    seen: str
    advice: str = ""
