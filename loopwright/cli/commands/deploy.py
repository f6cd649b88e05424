"""`loopwright deploy`."""

from pathlib import Path
from typing import Annotated

import typer

from loopwright.cli import terminal
from loopwright.cli.options import AsJson, ProjectPath, SettingsPath


def command(
    path: ProjectPath,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")
    ],
    settings: SettingsPath = None,
    name: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Of the service. Default: the project file's."),
    ] = None,
    python: Annotated[
        str | None,
        typer.Option(
            metavar="PATH", help="The host's Python that has Loopwright. Default: this one."
        ),
    ] = None,
    auto: Annotated[
        bool, typer.Option("--auto", help="Take the MVs over at every start, with nobody there.")
    ] = False,
    http: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Where the service has its console and metrics."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write a systemd service, and print how to install, upgrade and roll it back."""
    from loopwright.api.deploy import write_deployment
    from loopwright.api.projects import find_settings, load_project

    project = load_project(path)
    tuning = find_settings(project, settings, needed=auto)
    made = write_deployment(project, tuning, output, name=name, python=python, auto=auto, http=http)
    for doubt in made.warnings:
        terminal.warning(doubt)
    if as_json:
        terminal.print_json(made)
        return
    for file in made.files:
        terminal.say(f"Wrote {file}")
    for purpose, lines in made.steps.items():
        terminal.say(f"\nTo {purpose}, as root:", style="bold")
        for line in lines:
            terminal.say(f"  {line}")
