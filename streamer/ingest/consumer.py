"""Reads every partition of the topic, from the offsets that the journal holds."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import msgspec
from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from streamer.errors import InputError, StreamerError
from streamer.events import Offsets
from streamer.ingest.clients import GROUP, Cluster
from streamer.ingest.watcher import ASK_SECONDS, TopicWatcher
from streamer.logs import throttled_logger

log = throttled_logger(__name__)

Reached: TypeAlias = Callable[[Offsets], dict[int, int]]
"""Tells the next offset of each partition of a topic, or nothing if it has never been read."""

_RESET = "auto.offset.reset"
_MOST_MESSAGES = 4096
_BATCH_BYTES = 2 << 20  # Judged by the first message. Much more would not stay in the cache.
_CLOSE_SECONDS = 2.0
_SILENCE_SECONDS = 1.0
_RETRY_SECONDS = 1.0

_DEFAULTS = {
    "group.id": GROUP,
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "check.crcs": True,
    "isolation.level": "read_committed",
    "fetch.queue.backoff.ms": 10,  # The default of a second starves a fast reader.
    "fetch.wait.max.ms": 20,  # The embedded broker waits this out even when a message comes.
    "queued.max.messages.kbytes": 16384,
}
_FIXED = {
    _RESET: "error",  # A reset always comes here, because its cause may be a topic made anew.
    "enable.partition.eof": True,  # Tells of offsets that hold no message, as a transaction's end.
}


@dataclass(frozen=True)
class Polled:
    messages: list[Message]
    offsets: Offsets
    """Where their partitions now stand. Some may have moved with no message."""


class TopicReader:
    """Assigns itself all partitions: a consumer group could split them between two models.

    For one thread at a time. The client makes others wait, and a busy poller would starve them.
    Each batch must be journalled before the next poll.
    """

    def __init__(self, cluster: Cluster, watcher: TopicWatcher, journalled: Reached) -> None:
        if cluster.settings.get("enable.auto.commit", "false").lower() != "false":
            raise InputError("-X enable.auto.commit would put Kafka ahead of the journal. Drop it.")
        reset = cluster.settings.get(_RESET, "error")
        if reset not in ("error", "earliest", "smallest", "beginning"):
            raise InputError(f"-X {_RESET} can only be earliest or error. Drop it.")
        self.assigned: Offsets | None = None
        self.expired = 0
        """How many messages Kafka dropped before they were read."""
        self._cluster, self._watcher, self._journalled = cluster, watcher, journalled
        self._skips_gaps = watcher.is_embedded or reset != "error"
        fixed = _FIXED | ({"group.id": GROUP} if watcher.is_embedded else {})
        self._consumer = cluster.connect(Consumer, _DEFAULTS, fixed)
        self._lost: dict[int, str] = {}  # Partitions whose next offset is not there, and why.
        self._stalled: dict[int, str] = {}  # Partitions whose last word was an error, and that.
        self._ignored: set[int] = set()  # Those whose messages wait for the next assignment.
        self._reassign_at = math.inf
        self._committed: dict[int, int] | None = None
        self._heard = time.monotonic()

    @property
    def trouble(self) -> str | None:
        """Why the topic is not being read."""
        stalled = next(iter(self._stalled.copy().values()), None)
        return self._watcher.trouble or (stalled if self.assigned else "not connected yet")

    def poll(self, timeout: float) -> Polled | None:
        """What has arrived, as soon as anything has. None if nothing did in time."""
        if self._lost:
            self._watcher.refresh(now=True)
        again = self._lost or time.monotonic() >= self._reassign_at
        if (found := self._watcher.found) and (again or found != self.assigned):
            return self._assign(found)
        # `consume` would wait out its timeout for a full batch, so only `poll` is allowed to wait.
        first = self._consumer.poll(timeout)
        if first is None or self.assigned is None:
            return None
        more = min(_BATCH_BYTES // (len(first) + 1), _MOST_MESSAGES - 1)
        messages = [first, *self._consumer.consume(more, 0)] if more else [first]
        if self._was_made_anew(self.assigned):
            self._reassign_at = 0
            return None
        if self._stalled or any(map(Message.error, messages)):
            messages, reached = self._without_errors(messages, self._journalled(self.assigned))
        else:
            last: dict[Any, Any] = dict(
                zip(map(Message.partition, messages), messages, strict=True)
            )
            reached = {partition: message.offset() + 1 for partition, message in last.items()}
        return Polled(messages, _at(self.assigned, reached)) if reached else None

    def commit(self, synced: Reached) -> None:
        """Show lag tools the offsets that are safe on disk. Nothing here ever reads them back."""
        if (topic := self.assigned) is None:
            return
        offsets = synced(topic)
        if offsets and offsets != self._committed:
            self._consumer.commit(offsets=_listed(topic, offsets), asynchronous=True)
            self._committed = offsets

    def lag(self, ask: bool = False) -> int:
        """Messages not yet journalled, by the broker's last word or, with `ask`, a fresh one."""
        if (topic := self.assigned) is None:
            return 0
        stored = self._journalled(topic)
        try:
            ranges = self._ranges(topic, cached=not ask)
        except KafkaException:
            return self.lag() if ask else 0
        return sum(max(held.stop - stored.get(number, 0), 0) for number, held in ranges.items())

    def close(self) -> None:
        """With Kafka away, the last commit would hold this up for a minute. It can be lost."""
        closing = threading.Thread(target=self._consumer.close, name="close", daemon=True)
        closing.start()
        closing.join(_CLOSE_SECONDS)

    def _was_made_anew(self, topic: Offsets) -> bool:
        """The client would carry on in a new topic at the old offsets. That follows a silence."""
        if time.monotonic() - self._heard > _SILENCE_SECONDS:
            self._watcher.refresh(now=True)
        self._heard = time.monotonic()
        return not topic.same_topic(self._watcher.found or topic)

    def _assign(self, topic: Offsets) -> Polled | None:
        """Returns where it starts. Once that is journalled, no message can expire unnoticed."""
        stored = self._journalled(topic)
        starts = {number: stored.get(number, 0) for number in topic.partitions}
        try:
            if not stored:
                starts = {number: held.start for number, held in self._ranges(topic).items()}
            elif self._lost:
                starts |= self._past_gaps(topic, starts)
        except KafkaException as error:
            log.warning(
                "Cannot get the offsets of %s: %s", topic.topic, self._cluster.describe(error)
            )
            time.sleep(0.5)
            return None
        if self.assigned and not self.assigned.same_topic(topic):
            log.warning("Topic %s was made anew, and is read from its start.", topic.topic)
        self._consumer.assign(_listed(topic, starts))
        if topic != self.assigned:
            self._stalled, self._committed = {}, None
            log.info("Reading %d partitions of %s.", len(starts), topic.topic)
        self.assigned, self._lost, self._ignored, self._reassign_at = topic, {}, set(), math.inf
        return Polled([], _at(topic, starts)) if starts != stored else None

    def _past_gaps(self, topic: Offsets, starts: dict[int, int]) -> dict[int, int]:
        ranges = self._ranges(topic)
        gone = {n: held.start - starts[n] for n, held in ranges.items() if held.start > starts[n]}
        short = [n for n in self._lost if n in ranges and ranges[n].stop < starts[n]]
        if not gone and not short:
            return {}  # The offsets are there after all, as when a new leader has caught up.
        gaps = [
            f"{topic.topic} partition {n} holds offsets {ranges[n].start} to {ranges[n].stop}, and "
            f"not {starts[n]}, which is next ({cause}). Was it made anew, or cut back?"
            for n, cause in self._lost.items()
            if n in short
        ]
        if gone:
            shares = ", ".join(f"{count:,} in partition {n}" for n, count in gone.items())
            total = f"{sum(gone.values()):,} messages"
            gaps.insert(0, f"{topic.topic} dropped {total} before they were read ({shares}).")
        if not self._skips_gaps:
            raise StreamerError(
                f"{' '.join(gaps)} To go on from what is left, pass -X {_RESET}=earliest."
            )
        log.error("%s Going on from what is left.", " ".join(gaps))
        self.expired += sum(gone.values())
        # With its id unchanged, a short partition was cut back, and what it holds has been read.
        ends = {n: ranges[n].stop if topic.topic_id else ranges[n].start for n in short}
        return {n: ranges[n].start for n in gone} | ends

    def _ranges(self, topic: Offsets, cached: bool = False) -> dict[int, range]:
        """The offsets that each partition holds."""
        ranges = {}
        for at in _listed(topic, topic.partitions):
            low, high = self._consumer.get_watermark_offsets(at, ASK_SECONDS, cached) or (0, 0)
            ranges[at.partition] = range(low, high)
        return ranges

    def _without_errors(
        self, polled: list[Any], stored: dict[int, int]
    ) -> tuple[list[Message], dict[int, int]]:
        """The real messages, and the offsets that have moved."""
        messages, reached = [], {}
        for message in polled:
            error, partition, offset = message.error(), message.partition(), message.offset()
            if partition in self._ignored:
                continue
            self._stalled.pop(partition, None)
            if error is None:
                messages.append(message)
                reached[partition] = offset + 1
            elif error.code() == KafkaError._PARTITION_EOF:
                if offset > reached.get(partition, stored.get(partition, 0)):
                    reached[partition] = offset
            elif error.code() == KafkaError._AUTO_OFFSET_RESET:
                self._lost[partition] = self._cluster.describe(error)
            elif error.fatal():
                raise StreamerError(f"Kafka's client has failed: {self._cluster.describe(error)}")
            else:
                self._stall(partition, f"partition {partition}: {self._cluster.describe(error)}")
        return messages, reached

    def _stall(self, partition: int | None, cause: str) -> None:
        """The client may go on past what it could not read, so the partition is read anew."""
        log.warning("Kafka reports on %s", cause)
        if self.assigned and partition is not None and partition in self.assigned.partitions:
            self._stalled[partition] = cause
            self._ignored.add(partition)
            self._reassign_at = min(self._reassign_at, time.monotonic() + _RETRY_SECONDS)


def _at(topic: Offsets, offsets: dict[int, int]) -> Offsets:
    return msgspec.structs.replace(topic, partitions=offsets)


def _listed(topic: Offsets, offsets: dict[int, int]) -> list[TopicPartition]:
    return [TopicPartition(topic.topic, *entry) for entry in offsets.items()]
