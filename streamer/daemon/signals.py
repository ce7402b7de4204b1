"""The signals that the daemon obeys."""

import atexit
import queue
import signal

_OBEYED = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class Signals:
    """What signals have asked for. Made in the main thread, which is where handlers run."""

    def __init__(self) -> None:
        self.stop = False
        self._snapshots: queue.SimpleQueue[None] = queue.SimpleQueue()  # Safe inside a handler.
        signal.signal(signal.SIGTERM, self._on_stop)
        signal.signal(signal.SIGINT, self._on_stop)
        signal.signal(signal.SIGUSR1, lambda *_: self._snapshots.put(None))
        # The entry point blocked them, so any that came during start-up is delivered now.
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _OBEYED)
        for number in _OBEYED:
            # An exiting interpreter would bring back the default, which kills.
            atexit.register(signal.signal, number, signal.SIG_IGN)

    @property
    def wants_snapshot(self) -> bool:
        return not self._snapshots.empty()

    def take_snapshot_request(self) -> bool:
        wanted = self.wants_snapshot
        while self.wants_snapshot:
            self._snapshots.get()
        return wanted

    def _on_stop(self, *_: object) -> None:
        self.stop = True
