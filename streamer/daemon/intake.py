"""Intake: takes what Kafka has, decodes it, and hands it to the pipeline."""

import logging
import math
import time

import numpy as np
from confluent_kafka import Message

from streamer.daemon.pipeline import Pipeline
from streamer.ingest.consumer import Polled, TopicReader
from streamer.ingest.decode import Rejection, decode
from streamer.ratings import Array

log = logging.getLogger(__name__)

FOLD_WEIGHT = 1 << 22
"""Events waiting in memory that call for a fold. Intake waits for it at twice as many."""

_POLL_SECONDS = 0.05
_QUIET_SECONDS, _QUIET_POLL_SECONDS = 2.0, 0.5  # A poll ends as soon as a message comes.
_SPARE_SECONDS = 0.05  # Between spare passes while events keep coming, so each has a fair batch.
_REPORT_SECONDS = 0.05
_BACKLOG_SECONDS = 0.25
_LATENCY_SAMPLES = 64
_LOG_BURST, _LOG_PER_SECOND = 100, 1.0


class Intake:
    """Runs in one thread. Others may read `ready`, `lag` and `has_backlog`."""

    def __init__(
        self, reader: TopicReader, pipeline: Pipeline, declared: tuple[float, float] | None
    ) -> None:
        self._reader, self._pipeline, self._declared = reader, pipeline, declared
        self._rejections = _RejectionLog()
        self._behind_since = self._rehearsed = self._reported = time.monotonic()
        self._owes_passes = False
        self.lag = 0

    @property
    def ready(self) -> bool:
        return self._reader.assigned is not None

    @property
    def has_backlog(self) -> bool:
        return time.monotonic() - self._behind_since > _BACKLOG_SECONDS

    def step(self) -> bool:
        """Take one batch or, if none is there, use the spare time and then wait a little."""
        if time.monotonic() - self._reported >= _REPORT_SECONDS:
            self.report()
        if self._pipeline.ledger.pending_weight >= 2 * FOLD_WEIGHT:
            time.sleep(0.005)
            return True
        polled = self._reader.poll(0)
        if polled is None:
            self._behind_since, now = math.inf, time.monotonic()
            if self._owes_passes and now - self._rehearsed >= _SPARE_SECONDS:
                self._owes_passes, self._rehearsed = self._pipeline.rehearse() > 0, now
            quiet = self.ready and now - self._rehearsed > _QUIET_SECONDS
            polled = self._reader.poll(_QUIET_POLL_SECONDS if quiet else _POLL_SECONDS)
        if polled is not None:
            self._behind_since = min(self._behind_since, time.monotonic())
            self._take(polled)
        return polled is not None

    def report(self) -> None:
        # Only what is synced: Kafka must never be ahead of the journal.
        self._reader.commit(self._pipeline.ledger.synced.partitions)
        self.lag, self._reported = self._reader.lag(), time.monotonic()

    def drain(self, seconds: float) -> None:
        """Take all that the topic holds now, if that can be done in time."""
        deadline = time.monotonic() + seconds
        while (not self.ready or self._reader.lag(ask=True)) and time.monotonic() < deadline:
            if polled := self._reader.poll(_POLL_SECONDS):
                self._take(polled)

    def _take(self, polled: Polled) -> None:
        messages, activity = polled.messages, self._pipeline.activity
        payloads = list(map(Message.value, messages))
        decoded = decode(payloads, lambda at: messages[at].timestamp()[1], self._declared)
        self._pipeline.accept(decoded.events, polled.offsets)
        self._owes_passes = True
        activity.note_latencies(*_latencies(messages, decoded.messages))
        for rejection in decoded.rejections:
            activity.rejected[rejection.fault.reason] += 1
            self._rejections.write(messages[rejection.message], rejection)


def _latencies(messages: list[Message], origins: Array) -> tuple[Array, Array]:
    """The ages of evenly spaced events, and how many events each stands for."""
    starts = np.arange(0, len(origins), len(origins) // _LATENCY_SAMPLES + 1)
    sent = np.array([messages[at].timestamp()[1] for at in origins[starts].tolist()])
    weights = np.diff(starts, append=len(origins))
    return time.time() - sent[sent > 0] / 1000, weights[sent > 0]


class _RejectionLog:
    """Logs every rejection until they come in floods, and then says how many it left out."""

    def __init__(self) -> None:
        self._allowance, self._since, self._skipped = float(_LOG_BURST), time.monotonic(), 0

    def write(self, message: Message, rejection: Rejection) -> None:
        now = time.monotonic()
        self._allowance = min(self._allowance + (now - self._since) * _LOG_PER_SECOND, _LOG_BURST)
        self._since = now
        if self._allowance < 1:
            self._skipped += 1
            return
        row = "" if rejection.row is None else f" row {rejection.row}"
        skipped = f" ({self._skipped} before it were not logged)" if self._skipped else ""
        where = f"partition {message.partition()} offset {message.offset()}{row}"
        log.warning("Rejected %s: %s%s", where, rejection.fault.cause, skipped)
        self._allowance, self._skipped = self._allowance - 1, 0
