"""The project file's `[history]` and `[performance]` tables."""

from loopwright.core.schema import Table


class HistoryOptions(Table):
    """How much history is kept."""


class PerformanceOptions(Table):
    """How the live loop is judged."""
