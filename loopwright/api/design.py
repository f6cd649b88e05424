"""From a model to settings: analyse the plant, tune it, and judge the result."""

from collections.abc import Mapping, Sequence
from typing import Any

from loopwright.core.project import Project
from loopwright.core.settings import Settings


def analyze(project: Project) -> Any:
    """The plant's interaction arrays, its pairing and its equivalent transfer functions."""
    raise NotImplementedError


def tune(
    project: Project, method: str | None = None, options: Mapping[str, Any] | None = None
) -> Settings:
    """Settings that are proved stable, with their integrity and origin recorded."""
    raise NotImplementedError


def evaluate(project: Project, settings: Settings, *, continuous: bool = False) -> Any:
    """Stability, ISE, peaks and integrity of the loop, as sampled unless `continuous`."""
    raise NotImplementedError


def compare(project: Project, others: Mapping[str, Settings] | Sequence[Settings] = ()) -> Any:
    """Every method that applies and the settings in `others`, ranked."""
    raise NotImplementedError


def with_integrity(project: Project, settings: Settings) -> Settings:
    """`settings` with the integrity result, if they lack it and the project has a model."""
    return settings
