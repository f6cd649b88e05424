"""Telling the user where a run's servers are."""

import sys
from collections.abc import Mapping
from pathlib import Path

from loopwright.cli import terminal

_TITLES = {"modbus": "Modbus server", "opcua": "OPC UA server"}


def announce(addresses: Mapping[str, str], data: Path) -> None:
    """Print each server's address on standard error.

    On a terminal, the console's link signs its reader in. The token is in the fragment, which a
    browser sends to no server. A pipe, a file or a service's journal gets only the token's path.
    """
    from loopwright.runtime.site.tokens import read_token, token_path

    if console := addresses.get("console"):
        path = token_path(data, "operator")
        if sys.stderr.isatty():
            terminal.note(f"Console: {console}#token={read_token(path)}", style="bold")
        else:
            terminal.note(f"Console: {console} (to operate, sign in with the token in {path})")
    for name, title in _TITLES.items():
        if name in addresses:
            terminal.note(f"{title}: {addresses[name]}")
