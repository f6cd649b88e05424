"""The commands that install a deployment, upgrade it and roll it back."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from loopwright.deploy.unit import Instance


def steps(
    instance: Instance, folder: Path, python: str, extras: Sequence[str]
) -> dict[str, list[str]]:
    """Shell lines to run as root, by purpose. `extras` are files that the project refers to."""
    service, config = instance.service, instance.config
    program = f"{shlex.quote(python)} -m loopwright"
    as_service = f"runuser -u {service} -- {program}"

    def copying(source: str) -> list[str]:
        return [
            f"install -m 640 -g {service} {source}/{instance.name}.*toml {config}/",
            f"install -m 644 {source}/{service}.service /etc/systemd/system/",
            "systemctl daemon-reload",
        ]

    here = shlex.quote(str(folder))
    return {
        "install": [
            f"useradd --system --user-group --no-create-home --shell /usr/sbin/nologin {service}",
            f"install -d -m 750 -g {service} {config}",
            *(f"install -D -m 640 -g {service} {extra}" for extra in extras),
            *copying(here),
            f"systemctl enable --now {service}",
        ],
        "operate": [
            f"{as_service} ctl status {instance.project} --data {instance.data}",
            f"journalctl --follow --unit {service}",
        ],
        "upgrade": [
            "# Put the new release in a new environment, and run its `deploy` into NEW_FOLDER.",
            "# Stopping writes the safe values, so choose your moment.",
            f"systemctl stop {service}",
            f"rm -rf {instance.data}.before-upgrade",
            f"cp -a {instance.data} {instance.data}.before-upgrade",
            *copying("NEW_FOLDER"),
            f"systemctl start {service}",
        ],
        "roll back": [
            "# Keep this folder and its environment: they are the way back to this release.",
            f"systemctl stop {service}",
            f"mv -T --backup=numbered {instance.data}.before-upgrade {instance.data}",
            *copying(here),
            f"systemctl start {service}",
        ],
    }
