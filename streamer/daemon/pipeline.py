"""The pipeline: the ledger and the learner, kept in step. `run`, `train` and `evaluate` use it."""

import logging
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from streamer.daemon.frozen import FrozenRows
from streamer.daemon.learner import weights
from streamer.daemon.recovery import recover
from streamer.engine.rule import Rule
from streamer.engine.scale import Histogram
from streamer.events import Events, Offsets
from streamer.ratings import Array, Side
from streamer.serve.status import Activity, Done
from streamer.settings import Settings
from streamer.store.checkpoints import Checkpoints, LearnerState, Summary
from streamer.store.disk import Disk
from streamer.store.history import Contents
from streamer.store.ledger import Ledger
from streamer.store.snapshots import prune_snapshots, write_snapshot

log = logging.getLogger(__name__)


class Pipeline:
    """Two locks guard it, always taken in this order:

    - `_keeping` is held for a whole fold, checkpoint or snapshot;
    - `_live` is held for moments: to accept events, or to look at the learner between two such.

    A replay holds neither while it runs. Only one thread may replay, and only one may accept.
    """

    def __init__(self, settings: Settings, disk: Disk) -> None:
        """The caller must hold the claim on the state directory."""
        self._settings, self._disk = settings, disk
        self._keeping, self._live = threading.Lock(), threading.Lock()
        self._checkpoints = Checkpoints(settings.state_dir / "checkpoints", disk)
        self.ledger = Ledger(settings.state_dir, disk, settings.thread_count)
        newest = self._checkpoints.newest()
        self.learner, self.schedule, saved = recover(settings, self.ledger, newest)
        self.checkpointed = newest.summary.created if newest else 0.0
        self.activity = Activity()
        self._cancelled = False
        self._saved = self._version if saved else None
        if not saved:
            self.checkpoint()

    def accept(
        self, events: Events, offsets: Offsets | None = None, predictions: Array | None = None
    ) -> None:
        """Journal the events with their offsets, and learn them."""
        with self._live:
            record = self.ledger.record(events, offsets)
            self.learner.learn(record, predictions)
            self.activity.events += record.accepted
            self.activity.online_updates += len(record.events)

    def load(self, events: Events) -> None:
        """Take ratings in bulk. They reach the disk with the next fold, and replays learn them."""
        with self._live:
            self.learner.admit(self.ledger.record(events, None, journalled=False))

    def rehearse(self) -> int:
        with self._live:
            updates = self.learner.rehearse()
            self.activity.online_updates += updates
        return updates

    def online_errors(self) -> tuple[float, int]:
        """A running sum of squared first-pass errors, and a running count of ratings."""
        return self.learner.engine.squared_error(), self.learner.ratings

    def fold(self) -> None:
        with self._keeping:
            with self._live:
                self.ledger.cut()
            self.ledger.fold()

    def replay(self) -> None:
        """One epoch over everything accepted so far."""
        self.fold()
        contents, rule = self._begin_epoch()
        grid = contents.grid
        started, seed = time.perf_counter(), (self._settings.seed + self.learner.epochs) % 2**64
        squares = self.learner.engine.replay(grid, rule, seed)
        if self._cancelled:
            return
        with self._keeping, self._live:
            self.learner.epochs += 1
            rmse = math.sqrt(squares / max(grid.size, 1))
            self.schedule.note_epoch(contents.progress.events, grid.size, rmse)
            self.activity.note_replay(grid.size, time.perf_counter() - started)
            if not math.isfinite(rmse):
                log.error("Training diverged. Relearning from history with half the alpha.")
                self.learner.start_over(damping=0.5)
                self.schedule.start_over()

    def cancel_replay(self) -> None:
        """For shutting down: no replay does anything after this."""
        self._cancelled = True
        self.learner.engine.cancel()

    @property
    def needs_checkpoint(self) -> bool:
        """True until both checkpoints are up to date, which empties the journal."""
        behind = self._checkpoints.oldest_position() < self.ledger.progress.position
        return behind or self._saved != self._version

    def checkpoint(self) -> None:
        started = time.perf_counter()
        with self._frozen() as (rows, _, state, histogram):
            shape = self.learner.engine.shape
            summary = Summary(
                position=self.ledger.contents.progress.position,
                created=time.time(),
                model=shape.model,
                factors=shape.factors,
                precision=shape.precision,
                rows=rows.sizes,
                learner=state,
                schedule=self.schedule,
            )
            pieces = ((side, piece) for side in Side for piece in rows.pieces(side))
            self._checkpoints.write(summary, histogram, pieces)
            self._saved = summary.position, state.epochs
            self.ledger.journal.trim(self._checkpoints.oldest_position())
        self.activity.checkpoints += 1
        self.checkpointed = summary.created
        self.activity.last_checkpoint = Done(time.time(), time.perf_counter() - started)

    def snapshot(self) -> Path:
        started, directory = time.perf_counter(), self._settings.state_dir / "snapshots"
        with self._frozen() as (rows, rule, _, _):
            model = weights(rows, rule, self.learner.engine.shape.factors)
            path = write_snapshot(directory, self._disk, self.ledger.contents, model)
            prune_snapshots(directory, self._disk, self._settings.keep_snapshots)
        self.activity.last_snapshot = Done(time.time(), time.perf_counter() - started)
        self.activity.snapshots += 1
        return path

    def _begin_epoch(self) -> tuple[Contents, Rule]:
        with self._keeping:
            contents, learner = self.ledger.contents, self.learner
            # The histogram only ever adds. Once it holds much that was replaced or deleted, or
            # lacks much, it is made anew.
            held = contents.size + self.ledger.progress.events - contents.progress.events
            drifted = not 0.99 * contents.size <= learner.histogram.count <= 1.01 * held
            histogram = Histogram.of(contents.grid) if drifted and contents.size else None
            with self._live:
                # No epoch is running, so nothing can still train on the rows of deleted ids.
                self.ledger.release_rows()
                learner.histogram = histogram or learner.histogram
                if not learner.refit():
                    log.warning("The rating scale has jumped. Relearning from history.")
                    learner.start_over()
                    self.schedule.start_over()
                learner.plan_epoch(contents.grid, self.schedule.growth(contents.progress.events))
                return contents, learner.rule

    @property
    def _version(self) -> tuple[int, int]:
        return self.ledger.progress.position, self.learner.epochs

    @contextmanager
    def _frozen(self) -> Iterator[tuple[FrozenRows, Rule, LearnerState, Array]]:
        """The model as of this instant, with history folded up to the same one."""
        with self._keeping:
            with self._live:
                self.ledger.cut()
                self.ledger.journal.roll()
                learner = self.learner
                learner.refit()
                rows = learner.freeze(self._live)
                instant = rows, learner.rule, learner.state, learner.histogram.buckets()
            try:
                self.ledger.fold()
                yield instant
            finally:
                with self._live:
                    self.learner.frozen = None
