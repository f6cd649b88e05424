"""Controller settings: what design produces and the runtime executes.

Settings name their signals and their time unit. `for_project` is the one gate through which
they reach a project: it converts what can be converted and refuses the rest.
"""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from loopwright.core.element import Floats
from loopwright.core.errors import InputError, warn
from loopwright.core.model import Model
from loopwright.core.project import Project
from loopwright.core.schema import check_names
from loopwright.core.units import SECONDS, TimeUnit, format_duration


@dataclass(frozen=True)
class Integrity:
    """What happens with one MV or PV out of the loop."""

    unstable_without: tuple[str, ...] = ()
    """The MVs and PVs whose loss makes the rest of the loop unstable."""
    groups: tuple[tuple[str, ...], ...] = ()
    """MVs that therefore change mode together."""


@dataclass(frozen=True)
class Origin:
    """How settings were made. Those written by hand have none of this."""

    method: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)
    fingerprint: str = ""
    units: Mapping[str, str] = field(default_factory=dict)
    predicted: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What the settings of every law have."""

    law: ClassVar[str]

    time_unit: TimeUnit
    origin: Origin = Origin()
    integrity: Integrity | None = None
    source: str = field(default="settings", compare=False)

    def for_project(self, project: Project) -> Self:
        """These settings in the project's time unit and signal order, or an `InputError`."""
        for name, signal in project.signals.items():
            unit = self.origin.units.get(name)
            if unit and signal.unit and unit != signal.unit:
                raise InputError(
                    f"{self.source}: made for '{name}' in {unit}, but the project has it in "
                    f"{signal.unit}. Run `loopwright design` again."
                )
        for group in self.integrity.groups if self.integrity else ():
            check_names(group, project.mv, "MV", f"{self.source}: integrity.groups")
        factor = SECONDS[self.time_unit] / project.unit_seconds
        return self._fitted(project, factor).replace(time_unit=project.time_unit)

    def is_outdated(self, project: Project) -> bool:
        """Whether the project's model has changed since these settings were designed."""
        made_for = self.origin.fingerprint
        return bool(made_for) and project.model is not None and made_for != project.fingerprint

    def warn_if_outdated(self, project: Project) -> None:
        """Tell the user if `is_outdated`."""
        if self.is_outdated(project):
            warn(
                f"{self.source} was designed for an older model than the one in {project.source}. "
                "Check it with `loopwright evaluate`, or run `loopwright design` again."
            )

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def _fitted(self, project: Project, factor: float) -> Self:
        """The law's own part of `for_project`; times are multiplied by `factor`."""
        raise NotImplementedError

    def _positions(self, mine: tuple[str, ...], theirs: tuple[str, ...], kind: str) -> list[int]:
        if sorted(mine) != sorted(theirs):
            raise InputError(
                f"{self.source}: made for the {kind}s {', '.join(mine)}, but the project has "
                f"{', '.join(theirs)}. Run `loopwright design` again."
            )
        return [mine.index(name) for name in theirs]


@dataclass(frozen=True)
class PidTerm:
    """kp + ki/s + kd s/(filter s + 1), from one PV's error to one MV."""

    kp: float = 0.0
    ki: float = 0.0
    kd: float = 0.0
    filter: float = 0.0
    p_weight: float = 1.0
    d_weight: float = 1.0

    def retimed(self, factor: float) -> "PidTerm":
        """The same term in another time unit; `factor` is 60 from minutes to seconds."""
        return dataclasses.replace(
            self, ki=self.ki / factor, kd=self.kd * factor, filter=self.filter * factor
        )


@dataclass(frozen=True, kw_only=True)
class PidSettings(Settings):
    """A sparse matrix of PID terms."""

    law: ClassVar[str] = "pid"

    gains: Mapping[tuple[str, str], PidTerm]
    """By (MV, PV)."""

    def _fitted(self, project: Project, factor: float) -> Self:
        place = f"{self.source}: gains (each term is written MV.PV)"
        check_names((mv for mv, _ in self.gains), project.mv, "MV", place)
        check_names((pv for _, pv in self.gains), project.pv, "PV", place)
        return self.replace(gains={pair: t.retimed(factor) for pair, t in self.gains.items()})


@dataclass(frozen=True, kw_only=True, eq=False)
class ImcSettings(Settings):
    """MV = Q (setpoint - PV + model x applied MV), in deviations from nominal.

    Q is discrete: x⁺ = a x + b w, MV = c x + d w, where w[i] is that difference for PV i,
    `delays[i]` whole samples ago. Its signals are in the order of the model's.
    """

    law: ClassVar[str] = "imc"

    period: float
    """Seconds; Q holds at this period only."""
    model: Model
    a: Floats
    b: Floats
    c: Floats
    d: Floats
    delays: tuple[int, ...]
    transfer_time: float
    """The time constant with which an MV leaves its manual value for Q's, on going to auto."""
    takeover: Floats | None = None
    """MV x MV: what each MV adds, through that same lag, per unit by which another falls short."""
    mv_lags: tuple[float, ...] | None = None
    """The lag with which the plant follows each MV, by which the MV catches up after a limit."""
    mv_times: tuple[float, ...] | None = None
    """The time constant of each MV's own loop. It stands for `transfer_time`, but in `takeover`."""

    def _fitted(self, project: Project, factor: float) -> Self:
        pvs = self._positions(self.model.pvs, project.pvs, "PV")
        mvs = self._positions(self.model.mvs, project.mvs, "MV")
        if not math.isclose(self.period, project.period, rel_tol=1e-9):
            raise InputError(
                f"{self.source}: made for a period of {format_duration(self.period)}, but the "
                f"project's is {format_duration(project.period)}. Run `loopwright design` again."
            )
        return self.replace(
            model=self.model.select(project.pvs, project.mvs).retimed(factor),
            b=self.b[:, pvs],
            c=self.c[mvs],
            d=self.d[mvs][:, pvs],
            delays=tuple(self.delays[i] for i in pvs),
            transfer_time=self.transfer_time * factor,
            takeover=None if self.takeover is None else self.takeover[mvs][:, mvs],
            mv_lags=self.mv_lags and tuple(self.mv_lags[j] * factor for j in mvs),
            mv_times=self.mv_times and tuple(self.mv_times[j] * factor for j in mvs),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class StateFeedbackSettings(Settings):
    """MV = integral_gain ∫(setpoint - PV) + state_gain x, in deviations from nominal.

    The observer is dx/dt = a x + b (applied MV) + observer_gain (PV - c x).
    """

    law: ClassVar[str] = "state-feedback"

    pvs: tuple[str, ...]
    mvs: tuple[str, ...]
    integral_gain: Floats
    """MV x PV."""
    state_gain: Floats
    """MV x state."""
    a: Floats
    b: Floats
    c: Floats
    observer_gain: Floats
    """State x PV."""

    def _fitted(self, project: Project, factor: float) -> Self:
        pvs = self._positions(self.pvs, project.pvs, "PV")
        mvs = self._positions(self.mvs, project.mvs, "MV")
        return self.replace(
            pvs=project.pvs,
            mvs=project.mvs,
            integral_gain=self.integral_gain[mvs][:, pvs] / factor,
            state_gain=self.state_gain[mvs],
            a=self.a / factor,
            b=self.b[:, mvs] / factor,
            c=self.c[pvs],
            observer_gain=self.observer_gain[:, pvs] / factor,
        )
