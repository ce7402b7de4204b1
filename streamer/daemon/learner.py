"""The learner: an engine, the rating scale, and the rule that follows from them."""

import logging
import threading
from collections.abc import Iterable, Iterator

import numpy as np

from streamer.daemon.frozen import FrozenRows
from streamer.engine.interface import Engine
from streamer.engine.rows import NewRows
from streamer.engine.rule import Rule, biased_rule, lambda_for, plain_rule
from streamer.engine.scale import Histogram
from streamer.ratings import Array, Grid, Side
from streamer.settings import Settings
from streamer.store.records import Record
from streamer.store.snapshots import Weights

log = logging.getLogger(__name__)

_PLAIN_LAMBDA = 0.05  # As published for Netflix.
_NEW_ROWS_AT_ONCE = 1 << 15


class Learner:
    """Not thread-safe: the pipeline calls it under its live lock."""

    def __init__(self, engine: Engine, settings: Settings) -> None:
        self.engine = engine
        self.sizes = [0, 0]
        self.epochs = 0
        self.frozen: FrozenRows | None = None
        self._settings = settings
        self._alpha = settings.alpha
        self.chosen_lambda = lambda_for(0, 0)
        self._new_rows = NewRows(engine.shape, settings.seed)
        self.histogram = Histogram()
        self.refit()

    def refit(self, grid: Grid | None = None) -> Rule:
        """Bring the rule up to date with the ratings so far, and with how dense history is."""
        settings, scale = self._settings, self.histogram.fit(self._settings.rating_range)
        if grid is not None:
            self.chosen_lambda = lambda_for(grid.size, sum(map(np.count_nonzero, grid.counts)))
        if self.engine.shape.model == "plain":
            lambda_ = _PLAIN_LAMBDA if settings.lambda_ is None else settings.lambda_
            self.rule = plain_rule(scale, self._alpha, settings.beta, lambda_, self.epochs)
        else:
            lambda_ = self.chosen_lambda if settings.lambda_ is None else settings.lambda_
            self.rule = biased_rule(scale, self._alpha, settings.beta, lambda_)
        self._next_fit = self.histogram.count + self.histogram.count // 50 + 1
        return self.rule

    def learn(self, record: Record, predictions: Array | None = None) -> None:
        """Give each event its first pass."""
        events = record.events
        if self.frozen:
            for side, change in zip(Side, record.changes, strict=True):
                self.frozen.preserve(side, np.concatenate([change.added, events[side.field]]))
        self._add_rows(record)
        done = 0
        while done < len(events):
            # The scale is refitted at fixed counts, so it does not depend on how events were
            # batched, and never knows of a rating that is yet to be predicted.
            part = slice(done, done + self._next_fit - self.histogram.count)
            self.engine.learn(
                events[part], self.rule, None if predictions is None else predictions[part]
            )
            self.histogram.add(events["rating"][part])
            if self.histogram.count >= self._next_fit:
                self.refit()
            done = part.stop
        for side, change in zip(Side, record.changes, strict=True):
            if len(change.removed):
                self.engine.ring.forget(side, change.removed)

    def admit(self, record: Record) -> None:
        """Make room for a bulk load, whose ratings are left to the replays."""
        self._add_rows(record)
        self.histogram.add(record.events["rating"])

    def rehearse(self) -> int:
        return 0 if self.frozen else self.engine.rehearse(self.rule)

    def restore_rows(self, pieces: Iterable[tuple[Side, Array]]) -> None:
        for side, piece in pieces:
            values = piece.view(self.engine.shape.dtype)
            start, self.sizes[side] = self.sizes[side], self.sizes[side] + len(values)
            self.engine.write(side, np.arange(start, self.sizes[side], dtype=np.int32), values)

    def grow(self, sizes: Iterable[int]) -> None:
        for side, size in zip(Side, sizes, strict=True):
            self._reset(side, np.arange(self.sizes[side], size, dtype=np.int32))

    def start_over(self) -> None:
        """After divergence: forget what was learned, and go on with half the learning rate."""
        self._alpha, self.epochs = self._alpha / 2, 0
        log.error("Training diverged. Relearning from history with --alpha %g.", self._alpha)
        for side in Side:
            self._reset(side, np.arange(self.sizes[side], dtype=np.int32))
        self.refit()

    def freeze(self, live: threading.Lock) -> FrozenRows:
        """Hold this instant's rows for reading, until `frozen` is set to None."""
        self.frozen = FrozenRows(self.engine, self.sizes, live)
        return self.frozen

    def _add_rows(self, record: Record) -> None:
        for side, change in zip(Side, record.changes, strict=True):
            self._reset(side, change.added)

    def _reset(self, side: Side, rows: Array) -> None:
        for start in range(0, len(rows), _NEW_ROWS_AT_ONCE):
            part = rows[start : start + _NEW_ROWS_AT_ONCE]
            self.engine.write(side, part, self._new_rows(side, part, self.rule))
            self.sizes[side] = max(self.sizes[side], int(part.max()) + 1)


def weights(rows: FrozenRows, rule: Rule, factors: int) -> Weights:
    """The model in rating units. Users' moods are left out: they fade within hours."""
    root = np.float32(rule.spread**0.5)

    def pieces(side: Side) -> Iterator[tuple[Array, Array]]:
        for piece in rows.pieces(side):
            scaled = np.multiply(piece["factors"][:, :factors], root, dtype=np.float32)
            yield piece["bias"] * np.float32(rule.spread), scaled

    return Weights(rule.mean, rule.lowest, rule.highest, factors, pieces)
