"""Standard error: logs and progress bars. Results go to standard output, and not through here."""

import json
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import partial

from rich.console import Console
from rich.progress import Progress

console = Console(stderr=True, markup=False, highlight=False, emoji=False)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, because Rich replaces it to keep lines above a live display.
        with suppress(OSError):  # A log on a full disk must not stop what is being logged.
            print(self.format(record), file=sys.stderr, flush=True)


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        return json.dumps(fields)


_handler = _Handler()


def set_up_logging() -> None:
    logging.basicConfig(handlers=[_handler])
    logging.captureWarnings(True)
    logging.getLogger("streamer").setLevel(logging.INFO)
    set_log_format("text")


def set_log_format(name: str) -> None:
    text = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%dT%H:%M:%S%z")
    _handler.setFormatter(_JsonFormatter() if name == "json" else text)


def report_failure(message: str) -> None:
    """A command's last words."""
    if isinstance(_handler.formatter, _JsonFormatter):
        logging.getLogger("streamer").critical("%s", message)
    else:
        print(f"streamer: {message}", file=sys.stderr)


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
