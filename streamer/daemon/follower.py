"""Serves queries with no learning: from a snapshot, and then from each that takes its place."""

import logging
import time
from contextlib import closing
from datetime import datetime
from pathlib import Path

from streamer.daemon.chores import Every
from streamer.daemon.signals import Signals
from streamer.daemon.systemd import notify
from streamer.errors import StreamerError
from streamer.query.snapshot import SnapshotView
from streamer.serve.http import HttpServer
from streamer.serve.status import Point, Status
from streamer.settings import Settings
from streamer.store.manifest import find_snapshot, read_manifest
from streamer.version import version

log = logging.getLogger(__name__)

_LOOK_SECONDS, _RETRY_SECONDS = 0.25, 10.0


class Follower:
    """One thread calls `refresh`. A query keeps the snapshot that it began with."""

    def __init__(self, path: Path, threads: int) -> None:
        self._path, self._threads = path, threads
        self._view = SnapshotView(path, threads)
        self._failed: Path | None = None
        self._trouble, self._retry = "", Every(_RETRY_SECONDS)

    def view(self) -> SnapshotView:
        return self._view

    def status(self) -> Status:
        about, path = self._view.manifest, self._view.path
        return Status(
            version=version(),
            model=about.model,
            factors=about.factors,
            precision=about.precision,
            events=about.events,
            users=about.users,
            items=about.items,
            ratings=about.ratings,
            offsets=about.offsets,
            snapshot=path.name,
            snapshot_created=datetime.fromisoformat(about.created).timestamp(),
        )

    def trend(self) -> list[Point]:
        return []

    def refresh(self) -> None:
        newest = None
        try:
            newest = find_snapshot(self._path)
            # By its manifest, as a copy may come to the same place as the one before.
            is_new = read_manifest(newest) != self._view.manifest
            if is_new and (newest != self._failed or self._retry.due):
                self._view, self._trouble = SnapshotView(newest, self._threads), ""
                log.info("Now serving %s.", self._view.path)
        except (StreamerError, OSError, MemoryError) as error:
            if str(error) != self._trouble:
                log.error("Still serving %s: %s", self._view.path, error)
            self._failed, self._trouble = newest, str(error)
            self._retry.restart()


def serve_snapshots(path: Path, settings: Settings, signals: Signals) -> None:
    find_snapshot(path)
    with closing(HttpServer(settings)) as server:
        server.routes.service = follower = Follower(path, settings.thread_count)
        log.info("Serving %s at %s", follower.view().path, server.url)
        notify("READY=1")
        while not signals.stop:
            time.sleep(_LOOK_SECONDS)
            follower.refresh()
        notify("STOPPING=1")
