"""Where a server listens."""

import errno
import ipaddress
import os
import socket

from loopwright.core.errors import InputError
from loopwright.drivers.interface import LinkPlan
from loopwright.drivers.serving import LOOPBACK, ServerOptions

_CURES = {
    errno.EADDRINUSE: "Stop the program that has it, or give each link a port of its own.",
    errno.EACCES: "Ports below 1024 need privileges; use one such as 5020.",
}


def listening_host(options: ServerOptions, project_host: str) -> str:
    """The interface asked for. By default loopback: the project's own, if it names one."""
    if options.private:
        return LOOPBACK
    if options.bind != LOOPBACK:
        return options.bind
    try:
        return project_host if ipaddress.ip_address(project_host).is_loopback else LOOPBACK
    except ValueError:
        return LOOPBACK


def reachable_host(host: str) -> str:
    """The address by which a client on this machine reaches a server on `host`."""
    return {"": LOOPBACK, "0.0.0.0": LOOPBACK, "::": "::1"}.get(host, host)


def host_and_port(host: str, port: int) -> str:
    """The two as they are written in a URL."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def cannot_listen(plan: LinkPlan, host: str, port: int, error: Exception) -> InputError:
    """The error for a port that cannot be had."""
    code = getattr(error, "errno", None) or 0
    cause = os.strerror(code) if code > 0 else "no such address"
    cure = _CURES.get(code, "Name an address of this machine.")
    return InputError(
        f"{plan.source}: link.{plan.name}: cannot listen on {host_and_port(host, port)} "
        f"({cause}). {cure}"
    )


def listen(plan: LinkPlan, host: str, port: int) -> socket.socket:
    """A listening socket."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except (OSError, TypeError, UnicodeError) as error:
        raise cannot_listen(plan, host, port, error) from None
