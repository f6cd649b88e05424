"""What long design work is doing, on one line of a terminal."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from loopwright.cli import terminal


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show the latest line of the `loopwright.progress` log, if standard error is a terminal."""
    from rich.text import Text

    logger = logging.getLogger("loopwright.progress")
    with terminal.console(stderr=True).status("") as status:

        class Shown(logging.Handler):
            def emit(self, record: logging.LogRecord) -> None:
                status.update(Text(terminal.harmless(record.getMessage())))

        logger.setLevel(logging.INFO)
        logger.addHandler(handler := Shown())
        try:
            yield
        finally:
            logger.removeHandler(handler)
