"""The failures that a user can act on, each with the exit status that it gives a command."""

import difflib
import warnings
from collections.abc import Iterable, Sequence

_PROBLEMS_SHOWN = 10


class LoopwrightError(Exception):
    """A failure whose message names the cause and the cure."""

    exit_status = 1


class DesignError(LoopwrightError):
    """The work ran and the answer is no: the loop is unstable, or no such controller exists."""


class InputError(LoopwrightError, ValueError):
    """A file, option or command is wrong. Nothing was written."""

    exit_status = 2


class UnreachableError(LoopwrightError):
    """Equipment, or a running controller, could not be reached."""

    exit_status = 3


class LoopwrightWarning(UserWarning):
    """Something that the user should know, and that does not stop the work."""


def warn(message: str) -> None:
    """Tell the user; commands print these on standard error."""
    warnings.warn(message, LoopwrightWarning, stacklevel=3)


def list_problems(source: str, problems: Sequence[str]) -> str:
    """A line for each of the first few problems in a file, and a count of the rest."""
    lines = [f"{source}: {problem}" for problem in problems[:_PROBLEMS_SHOWN]]
    if len(problems) > _PROBLEMS_SHOWN:
        lines.append(f"... and {len(problems) - _PROBLEMS_SHOWN} more.")
    return "\n".join(lines)


def suggest(wrong: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else lists them."""
    names = list(choices)
    by_folded = {name.casefold(): name for name in names}
    close = difflib.get_close_matches(wrong.casefold()[:200], by_folded, n=1)
    if close:
        return f"Did you mean '{by_folded[close[0]]}'?"
    if not names:
        return "There are none."
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."
