"""`loopwright new`."""

import shlex
from typing import Annotated

import typer

from loopwright.cli import terminal
from loopwright.cli.options import AsJson


def command(
    name: Annotated[str, typer.Argument(metavar="NAME", help="NAME.toml is written.")],
    example: Annotated[
        str | None, typer.Option("--from", metavar="EXAMPLE", help="Start from an example.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write a commented project file to start from.

    \b
    The examples: wood-berry, hvac, mixing-tank, ogunnaike-ray,
    paper-machine, quadruple-tank, second-order, two-heaters.
    """
    from loopwright.api.new import new_project

    files = new_project(name, example)
    if as_json:
        terminal.print_json({"project": files[0], "files": files})
        return
    for path in files:
        terminal.say(f"Wrote {path}")
    terminal.note(f"Next: edit it, or go on with `loopwright design {shlex.quote(str(files[0]))}`.")
