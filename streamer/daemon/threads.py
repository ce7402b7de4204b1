"""Runs the daemon's steps, each in a thread of its own."""

import threading
from collections.abc import Callable


class Threads:
    """Repeats steps until told to stop. A step that fails stops the daemon: the journal has
    everything, so a restart is the one recovery that is always right."""

    def __init__(self) -> None:
        self.failure: BaseException | None = None
        self._stopping = threading.Event()
        self._threads: list[threading.Thread] = []

    def repeat(self, name: str, pause: float, step: Callable[[], bool | None]) -> None:
        """Pauses between steps, unless one returns True."""

        def loop() -> None:
            try:
                while not self._stopping.wait(0 if step() else pause):
                    pass
            except BaseException as error:
                self.failure = self.failure or error

        self._threads.append(threading.Thread(target=loop, name=name, daemon=True))
        self._threads[-1].start()

    def stop(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join()
