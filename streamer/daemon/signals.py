"""The signals that the daemon obeys."""

import queue
import signal


class Signals:
    """What signals have asked for. Made in the main thread, which is where handlers run."""

    def __init__(self) -> None:
        self.stop = False
        self._snapshots: queue.SimpleQueue[None] = queue.SimpleQueue()  # Safe inside a handler.
        signal.signal(signal.SIGTERM, self._on_stop)
        signal.signal(signal.SIGINT, self._on_stop)
        signal.signal(signal.SIGUSR1, lambda *_: self._snapshots.put(None))
        # The entry point blocked it, so one that came during start-up is delivered now.
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGUSR1})

    def take_snapshot_request(self) -> bool:
        wanted = not self._snapshots.empty()
        while not self._snapshots.empty():
            self._snapshots.get()
        return wanted

    def _on_stop(self, *_: object) -> None:
        self.stop = True
