"""The project file's `[runtime]` table: how the controller behaves when it is left alone."""

from typing import Literal

from loopwright.core.schema import Duration, Table


class RuntimeOptions(Table):
    """Times are in seconds."""

    fail_after: Duration | None = None
    resume: Literal["operator", "auto"] = "operator"
    retain_for: Duration = 300.0
