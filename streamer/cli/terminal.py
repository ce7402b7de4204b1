"""Standard error: logs and progress bars. Results go to standard output, and not through here."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from rich.console import Console
from rich.progress import Progress

console = Console(stderr=True, markup=False, highlight=False, emoji=False)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, because Rich replaces it to keep lines above a live display.
        with suppress(OSError):  # A log on a full disk must not stop what is being logged.
            print(self.format(record), file=sys.stderr, flush=True)


def set_up_logging() -> None:
    logging.basicConfig(
        handlers=[_Handler()],
        format="%(asctime)s %(levelname)-7s %(message)s",
        datefmt="%Y-%m-%dT%H:%M:%S%z",
    )
    logging.getLogger("streamer").setLevel(logging.INFO)


@contextmanager
def progress_bar(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function that advances the bar. Off a terminal nothing is drawn."""
    bars = Progress(
        console=console,
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        disable=not sys.stderr.isatty(),
    )
    with bars:
        yield partial(bars.advance, bars.add_task(label, total=total or None))
