"""From a project's links and `io` keys to checked plans. Nothing here opens a file or a port."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from loopwright.core.errors import InputError
from loopwright.core.schema import parse
from loopwright.core.signals import Link
from loopwright.drivers.interface import LinkPlan, Role, Tag
from loopwright.drivers.protocols import find_protocol

if TYPE_CHECKING:
    from loopwright.core.project import Project

_PROBLEMS_SHOWN = 10


def plan_project(project: "Project") -> dict[str, LinkPlan]:
    """A plan for every link, by name, or an `InputError` that lists what is wrong."""
    tags: dict[str, list[Tag]] = {name: [] for name in project.link}
    for link, tag in _tags_of(project):
        if tag.role in (Role.READBACK, Role.HEARTBEAT) and tag.name in project.signals:
            raise InputError(
                f"{project.source}: the name '{tag.name}' is taken by {tag.place}. Rename it."
            )
        tags[link].append(tag)
    folder = project.folder.absolute()
    plans = {
        name: _parse_link(name, link, tags[name], project.source, folder)
        for name, link in project.link.items()
    }
    _check(plans.values(), project.source)
    return plans


def plan_link(
    name: str, link: Link, tags: Iterable[Tag], *, source: str = "project", folder: Path = Path()
) -> LinkPlan:
    """A checked plan of any tags, such as those that a server publishes."""
    plan = _parse_link(name, link, tags, source, folder.absolute())
    _check([plan], source)
    return plan


def with_tags(plan: LinkPlan, tags: Iterable[Tag]) -> LinkPlan:
    """`plan` with more tags. One that has no `options` gets an unused address."""
    protocol = find_protocol(plan.protocol)
    for tag in tags:
        if tag.name in plan.tags:
            raise InputError(f"{plan.source}: link.{plan.name} already has a tag '{tag.name}'.")
        options = tag.options
        if not options and protocol.spare_address is not None:
            options = protocol.spare_address(plan, tag.name, tag.writable)
        added = _parse_tag(dataclasses.replace(tag, options=options), plan.link, plan.source)
        plan = dataclasses.replace(plan, tags={**plan.tags, tag.name: added})
    _check([plan], plan.source)
    return plan


def _tags_of(project: "Project") -> Iterator[tuple[str, Tag]]:
    for role, signals in ((Role.PV, project.pv), (Role.MONITOR, project.monitor)):
        for name, signal in signals.items():
            if io := signal.io:
                yield io.link, Tag(name, role, io.options, name, f"{role}.{name}.io")
    for name, mv in project.mv.items():
        if io := mv.io:
            safe = mv.safe if isinstance(mv.safe, float) else None
            place = f"mv.{name}.io"
            yield io.link, Tag(name, Role.MV, io.options, name, place, mv.limits, safe, mv.cycle)
        if io := mv.readback:
            place = f"mv.{name}.readback"
            yield io.link, Tag(f"{name}.readback", Role.READBACK, io.options, name, place)
    for name, link in project.link.items():
        if link.heartbeat is not None:
            place = f"link.{name}.heartbeat"
            yield name, Tag(f"{name}.heartbeat", Role.HEARTBEAT, link.heartbeat, place=place)


def _parse_link(name: str, link: Link, tags: Iterable[Tag], source: str, folder: Path) -> LinkPlan:
    try:
        protocol = find_protocol(link.protocol)
    except InputError as error:
        raise InputError(f"{source}: link.{name}.protocol: {error}") from None
    options = parse(protocol.link_keys, link.options, source, f"link.{name}")
    parsed = {tag.name: _parse_tag(tag, link, source) for tag in tags}
    return LinkPlan(name, link, options, parsed, source, folder)


def _parse_tag(tag: Tag, link: Link, source: str) -> Tag:
    place = tag.place or tag.name
    address = parse(find_protocol(link.protocol).tag_keys, dict(tag.options), source, place)
    return dataclasses.replace(tag, place=place, address=address)


def _check(plans: Iterable[LinkPlan], source: str) -> None:
    groups: dict[Callable[[list[LinkPlan]], list[str]], list[LinkPlan]] = {}
    for plan in plans:
        if check := find_protocol(plan.protocol).check:
            groups.setdefault(check, []).append(plan)
    problems = [problem for check, group in groups.items() for problem in check(group)]
    lines = [f"{source}: {problem}" for problem in problems[:_PROBLEMS_SHOWN]]
    if len(problems) > _PROBLEMS_SHOWN:
        lines.append(f"... and {len(problems) - _PROBLEMS_SHOWN} more.")
    if lines:
        raise InputError("\n".join(lines))
