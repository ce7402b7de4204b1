"""Reports on a running daemon, or on the directory that a stopped one left."""

import math
import shutil
import time
from collections import deque
from pathlib import Path
from typing import NamedTuple

from streamer.daemon.intake import Intake
from streamer.daemon.pipeline import Pipeline
from streamer.daemon.schedule import ReplaySchedule
from streamer.ratings import Side
from streamer.serve.status import DeviceStatus, Live, Status, version
from streamer.store import manifest
from streamer.store.checkpoints import summaries
from streamer.store.ledger import read_totals

_RATE_SECONDS = 5.0
_RMSE_RATINGS = 10_000


class _Sample(NamedTuple):
    time: float
    events: int
    updates: int


class Monitor:
    """One thread calls `sample`, often. Any may call `status`."""

    def __init__(self, pipeline: Pipeline, intake: Intake, state_dir: Path) -> None:
        self._pipeline, self._intake, self._state_dir = pipeline, intake, state_dir
        self._samples = deque([_Sample(time.monotonic(), 0, 0)])
        self._rates = 0.0, 0.0
        self._errors = pipeline.online_errors()
        self._recent = 0.0, 0.0  # Squared error and ratings, both fading as more ratings come.

    def sample(self) -> None:
        activity, samples = self._pipeline.activity, self._samples
        updates = activity.online_updates + activity.replay_updates
        samples.append(now := _Sample(time.monotonic(), activity.events, updates))
        # Updates are counted when their epoch ends, so the window is never shorter than one.
        window = max(_RATE_SECONDS, 2 * activity.last_replay.seconds if activity.last_replay else 0)
        while now.time - samples[1].time >= window:
            samples.popleft()
        then, seconds = samples[0], max(now.time - samples[0].time, 1e-3)
        self._rates = (now.events - then.events) / seconds, (now.updates - then.updates) / seconds

        before, self._errors = self._errors, self._pipeline.online_errors()
        squares, ratings = self._errors[0] - before[0], self._errors[1] - before[1]
        fade = math.exp(-ratings / _RMSE_RATINGS)
        self._recent = fade * self._recent[0] + squares, fade * self._recent[1] + ratings

    def status(self) -> Status:
        pipeline, (squares, ratings) = self._pipeline, self._recent
        learner, progress = pipeline.learner, pipeline.ledger.progress
        disk = shutil.disk_usage(self._state_dir)
        live = Live(
            hindrance=self._intake.hindrance,
            kafka_up=self._intake.reader.trouble is None,
            disk_full=self._intake.space.is_full,
            disk_free_bytes=disk.free,
            disk_bytes=disk.total,
            expired_messages=self._intake.reader.expired,
            engine=learner.engine.name,
            engine_description=learner.engine.description,
            devices=[DeviceStatus(**use._asdict()) for use in learner.engine.devices()],
            lag=self._intake.lag,
            events_per_second=self._rates[0],
            updates_per_second=self._rates[1],
            online_rmse=math.sqrt(squares / ratings) if ratings else None,
            training_rmse=pipeline.schedule.rmse or None,
            learning_rate=learner.rule.step(pipeline.schedule.passes_after(progress.events)),
            regularisation=learner.rule.lambda_,
            activity=pipeline.activity,
        )
        shape = learner.engine.shape
        return Status(
            version=version(),
            model=shape.model,
            factors=shape.factors,
            precision=shape.precision,
            events=progress.events,
            users=pipeline.ledger.ids.count(Side.USER),
            items=pipeline.ledger.ids.count(Side.ITEM),
            ratings=pipeline.ledger.contents.size,
            epochs=learner.epochs,
            converged=pipeline.schedule.is_idle(progress.events),
            offsets=progress.positions(),
            checkpointed=pipeline.checkpointed,
            snapshot=_latest_snapshot(self._state_dir),
            daemon=live,
        )


def stored_status(state_dir: Path) -> Status:
    totals, saved = read_totals(state_dir), next(summaries(state_dir / "checkpoints"), None)
    return Status(
        version=version(),
        model=saved.model if saved else None,
        factors=saved.factors if saved else None,
        precision=saved.precision if saved else None,
        events=totals.progress.events,
        users=totals.ids[Side.USER],
        items=totals.ids[Side.ITEM],
        ratings=totals.ratings,
        epochs=saved.learner.epochs if saved else 0,
        converged=bool(
            saved and ReplaySchedule.restored(saved.schedule).is_idle(totals.progress.events)
        ),
        offsets=totals.progress.positions(),
        checkpointed=saved.created if saved else None,
        snapshot=_latest_snapshot(state_dir),
        daemon=None,
    )


def _latest_snapshot(state_dir: Path) -> str | None:
    link = state_dir / "snapshots" / manifest.LATEST
    return link.resolve().name if link.exists() else None
