"""The workers that a cluster has now. Ray places and watches them, and tells of their deaths."""

import threading
import time
from collections import Counter
from concurrent.futures import wait
from functools import partial
from importlib.util import find_spec
from itertools import count

from streamer.engine.cluster.relay import Relay
from streamer.engine.cluster.worker import Work, Worker
from streamer.engine.interface import ClusterUse
from streamer.engine.rows import Shape
from streamer.errors import InputError
from streamer.logs import throttled_logger
from streamer.settings import Settings

log = throttled_logger(__name__)

PAUSE_SECONDS = 10.0
"""Between a loss and asking for what takes its place."""

# Only these leave the process, and so no secret does.
_SHARED = ("ray", "ray_workers", "ray_threads", "engine", "gpu_replay", "gpu_memory", "seed")


class Crew:
    """One thread musters it. Any may ask for its `use`, or close it."""

    def __init__(self, settings: Settings, shape: Shape) -> None:
        if not find_spec("ray"):
            raise InputError("--ray needs Ray. Install the extra: pip install '.[ray]' in a clone.")
        self._settings = Settings(**{name: getattr(settings, name) for name in _SHARED})
        self._shape, self._relay = shape, Relay(self._settings, shape)
        self._workers: list[Worker] = []
        self._ready: list[Worker] = []
        self._numbers, self._work = count(), Work()
        self._losses, self._lost_at = 0, -PAUSE_SECONDS
        self._closed, self._lock = False, threading.Lock()
        self.muster()

    def muster(self) -> list[Worker]:
        """Those that are ready. Any that are missing are asked for, and not waited for."""
        with self._lock:
            if self._closed:
                return []
            self._dismiss([it for it in self._workers if self._loss(it)])
            if time.monotonic() >= self._lost_at + PAUSE_SECONDS:
                if self._relay.loss:
                    self._relay = Relay(self._settings, self._shape)
                while len(self._workers) < self._settings.ray_workers:
                    call = partial(self._relay.call, next(self._numbers))
                    self._workers.append(Worker(call, self._work))
            ready = self._usable()
            for worker in (it for it in ready if it not in self._ready):
                log.info("A Ray worker has joined, with %s.", worker.ready.result())
            self._ready = ready
            return ready

    def wait(self, seconds: float) -> None:
        """Until each worker is ready or lost."""
        wait([worker.ready for worker in self._workers], seconds)

    def use(self, local_epochs: int) -> ClusterUse:
        work = self._work.totals
        return ClusterUse(
            workers=len(self._usable()),
            wanted_workers=self._settings.ray_workers,
            lost_workers=self._losses,
            local_epochs=local_epochs,
            updates=work["updates"],
            bytes_moved={kind: work[kind] for kind in ("ratings", "users", "items")},
        )

    def close(self) -> None:
        self._closed = True
        self._relay.close()  # Frees a muster that is stuck on the line.
        with self._lock:
            self._relay.close()

    def _usable(self) -> list[Worker]:
        return [it for it in self._workers if it.ready.done() and not self._loss(it)]

    def _loss(self, worker: Worker) -> object:
        return self._relay.loss or worker.loss or (worker.ready.done() and worker.ready.exception())

    def _dismiss(self, lost: list[Worker]) -> None:
        for cause, number in Counter(str(self._loss(it)) for it in lost).items():
            log.warning("Lost %d of Ray's workers, whose blocks go to others: %s", number, cause)
        for worker in lost:
            worker.stop()
            self._workers = [it for it in self._workers if it is not worker]
            self._losses, self._lost_at = self._losses + 1, time.monotonic()
