"""A full disk stops all that writes to it, until a checkpoint fits again."""

import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from streamer.store.disk import is_full

log = logging.getLogger(__name__)

T = TypeVar("T")

_RETRY_SECONDS = 1.0


class DiskSpace:
    """Every write that can fail for lack of room leaves things as they were, to be tried again."""

    def __init__(self, state_dir: Path) -> None:
        self.is_full = False
        self._state_dir, self._retry_at = state_dir, 0.0

    def attempt(self, step: Callable[[], T]) -> T | None:
        """None if the disk was full, or the step found it so."""
        return None if self.is_full else self._run(step)

    def retry(self, step: Callable[[], T]) -> T | None:
        """Try a step now and then although the disk was full. If it works, there is room."""
        if (started := time.monotonic()) < self._retry_at:
            return None
        was_full, result = self.is_full, self._run(lambda: [step()])
        if result is None:
            # A try fills what room there is, so most of the time must be spent waiting.
            now = time.monotonic()
            self._retry_at = now + max(_RETRY_SECONDS, 4 * (now - started))
            return None
        if was_full:
            self.is_full = False
            log.info("%s has room again, and intake goes on.", self._state_dir)
        return result[0]

    def _run(self, step: Callable[[], T]) -> T | None:
        try:
            return step()
        except OSError as error:
            if not is_full(error):
                raise
            if not self.is_full:
                self.is_full, self._retry_at = True, time.monotonic() + _RETRY_SECONDS
                log.error(
                    "The disk of %s is full (%s). Intake waits for room, and nothing is lost.",
                    self._state_dir,
                    error.strerror,
                )
            return None
