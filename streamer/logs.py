"""Keeps a flood of one kind of log line from drowning the rest."""

import logging
import time

_BURST, _PER_SECOND = 100, 1.0


class _Throttle(logging.Filter):
    def __init__(self) -> None:
        self._allowance, self._since, self._skipped = float(_BURST), time.monotonic(), 0

    def filter(self, record: logging.LogRecord) -> bool:
        now = time.monotonic()
        self._allowance = min(self._allowance + (now - self._since) * _PER_SECOND, _BURST)
        self._since = now
        if self._allowance < 1:
            self._skipped += 1
            return False
        if self._skipped:
            record.msg = f"{record.msg} ({self._skipped:,} lines before it were left out)"
        self._allowance, self._skipped = self._allowance - 1, 0
        return True


def throttled_logger(name: str) -> logging.Logger:
    """Logs every line until they come in floods, and then one a second."""
    logger = logging.getLogger(name)
    logger.addFilter(_Throttle())
    return logger
