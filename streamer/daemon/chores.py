"""The daemon's background work. Each chore is one short step, which a thread repeats."""

import logging
import time
from pathlib import Path

from streamer.daemon.intake import FOLD_WEIGHT, Intake
from streamer.daemon.pipeline import Pipeline
from streamer.errors import StreamerError
from streamer.settings import Settings
from streamer.store.requests import answer, waiting_requests

log = logging.getLogger(__name__)

_CHECKPOINT_EVENTS = 8_000_000  # Bounds the journal, and so the time that a restart takes.


class ReplayChore:
    def __init__(self, pipeline: Pipeline, intake: Intake, interval: float) -> None:
        self._pipeline, self._intake, self._interval = pipeline, intake, interval
        self._last = time.monotonic()

    def __call__(self) -> bool:
        pipeline, schedule = self._pipeline, self._pipeline.schedule
        waited = time.monotonic() - self._last >= self._interval
        if not schedule.is_due(pipeline.ledger.progress.events, waited, self._intake.has_backlog):
            return False
        pipeline.replay()
        self._last = time.monotonic()
        if schedule.converged:
            log.info(
                "Converged on %s ratings, with λ %.3f. No replay is due until more come.",
                f"{schedule.ratings:,}",
                pipeline.learner.rule.lambda_,
            )
        return True


class Keeper:
    """Snapshots on request, checkpoints on time, and folds before memory fills."""

    def __init__(self, pipeline: Pipeline, settings: Settings) -> None:
        self._pipeline, self._settings = pipeline, settings
        self._last, self._events = time.monotonic(), 0
        self._wanted = False

    def __call__(self, snapshot_wanted: bool) -> None:
        pipeline = self._pipeline
        requests = waiting_requests(self._settings.state_dir)
        self._wanted |= snapshot_wanted
        # A model that is being relearned must not take the place of a good snapshot.
        if (self._wanted or requests) and not pipeline.schedule.owed:
            self._wanted, outcome = False, self._snapshot()
            for request in requests:
                answer(request, outcome)
        waited = time.monotonic() - self._last >= self._settings.checkpoint_interval
        if waited or pipeline.activity.events - self._events >= _CHECKPOINT_EVENTS:
            self._events = pipeline.activity.events
            if pipeline.needs_checkpoint:
                pipeline.checkpoint()
            self._last = time.monotonic()
        if pipeline.ledger.pending_weight >= FOLD_WEIGHT:
            pipeline.fold()

    def _snapshot(self) -> Path | Exception:
        try:
            path = self._pipeline.snapshot()
        except (OSError, StreamerError) as error:
            self._pipeline.activity.failed_snapshots += 1
            log.error("The snapshot failed, and learning goes on: %s", error)
            return error
        log.info("Wrote snapshot %s", path)
        return path
