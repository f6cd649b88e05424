"""From a model to settings: analyse the plant, tune it, and judge the result."""

from collections.abc import Mapping
from typing import Any

from loopwright.core.errors import InputError, warn
from loopwright.core.project import Project
from loopwright.core.settings import Integrity, Settings
from loopwright.design import analysis, tuning
from loopwright.design.analysis import Analysis
from loopwright.design.evaluation import figures
from loopwright.design.evaluation.figures import Evaluation
from loopwright.design.evaluation.integrity import in_words, integrity
from loopwright.design.evaluation.stability import is_stable
from loopwright.design.tuning import Design


def analyze(project: Project) -> Analysis:
    """The plant's interaction arrays, the pairing that they suggest, and its equivalent models."""
    return analysis.analyze(project)


def tune(
    project: Project, method: str | None = None, options: Mapping[str, Any] | None = None
) -> Settings:
    """Settings that are proved stable, with their integrity and origin recorded.

    The method is the project's, or else `etf-imc`. `options` go over those in the project, as in
    `tune(project, "etf-imc", {"lambda": 5})`. A plant that it cannot serve is a `DesignError`.
    """
    return propose(project, method, options).settings


def propose(
    project: Project, method: str | None = None, options: Mapping[str, Any] | None = None
) -> Design:
    """What `tune` gives, together with its evaluation and the method's own figures."""
    design = tuning.run_method(project, method, options)
    _warn_of(design.evaluation.integrity, project)
    return design


def evaluate(project: Project, settings: Settings, *, continuous: bool = False) -> Evaluation:
    """Stability, ISE, peaks and integrity of the loop, as sampled unless `continuous`."""
    evaluation = figures.evaluate(project, settings.for_project(project), continuous=continuous)
    _warn_of(evaluation.integrity, project)
    return evaluation


def with_integrity(project: Project, settings: Settings) -> Settings:
    """`settings` with the result of the integrity test, from which MVs get their mode groups.

    They come back unchanged if they have one, if there is no model, or if the plant is too large.
    If the loop is unstable on the model, they come back unchanged with a warning.
    """
    if settings.integrity is not None or project.model is None:
        return settings
    fitted = settings.for_project(project)
    try:
        loops = figures.loops_of(project, fitted)
    except InputError:
        return settings
    loops = [loop for loop in loops if loop.law.needs.any()]
    if not all(map(is_stable, loops)):
        warn(
            f"{settings.source}: the loop is unstable on the project's model. "
            "Check it with `loopwright evaluate`."
        )
        return settings
    result = figures.joined_integrity([integrity(loop) for loop in loops])
    _warn_of(result, project)
    return settings.replace(integrity=result)


def _warn_of(result: Integrity | None, project: Project) -> None:
    if result is not None and result.unstable_without:
        warn(in_words(result, project.mv))
