"""Reads every partition of the topic, from the offsets that the journal holds."""

import logging
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Message, TopicPartition

from streamer.errors import InputError, StreamerError
from streamer.events import Offsets
from streamer.ingest import clients
from streamer.ingest.watcher import TopicWatcher

log = logging.getLogger(__name__)

Reached: TypeAlias = Callable[[Offsets], dict[int, int]]
"""Tells the next offset of each partition of a topic that has been read at all."""

_RESET = "auto.offset.reset"
_MOST_MESSAGES = 4096
_BATCH_BYTES = 2 << 20  # Judged by the first message. Much more would not stay in the cache.
_CLOSE_SECONDS = 2.0

_DEFAULTS = {
    "group.id": clients.GROUP,
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "fetch.queue.backoff.ms": 10,  # The default of a second starves a fast reader.
    "fetch.wait.max.ms": 20,  # The embedded broker waits this out even when a message comes.
    "queued.max.messages.kbytes": 16384,
}


@dataclass(frozen=True)
class Polled:
    messages: list[Message]
    offsets: Offsets
    """Where these messages leave their partitions."""


class TopicReader:
    """Assigns itself all partitions: a consumer group could split them between two models.

    For one thread at a time. The client makes others wait, and a busy poller would starve them.
    """

    def __init__(
        self, brokers: str, extra: Mapping[str, str], watcher: TopicWatcher, journalled: Reached
    ) -> None:
        if extra.get("enable.auto.commit", "false").lower() != "false":
            raise InputError("-X enable.auto.commit would put Kafka ahead of the journal. Drop it.")
        self.assigned: Offsets | None = None
        self._watcher, self._journalled = watcher, journalled
        # A reset always comes here as an error, because its cause may be a topic made anew.
        self._skips_gaps = watcher.is_embedded or extra.get(_RESET, "error") != "error"
        if extra.get(_RESET, "error") not in ("error", "earliest", "smallest", "beginning"):
            raise InputError(f"-X {_RESET} can only be earliest or error. Drop it.")
        fixed = {_RESET: "error"} | ({"group.id": clients.GROUP} if watcher.is_embedded else {})
        self._consumer = clients.connect(Consumer, brokers, _DEFAULTS, {**extra, **fixed})
        self._lost: dict[int, str] = {}  # Partitions whose next offset is not there, and why.
        self._committed: dict[int, int] | None = None
        self._complaint = ""

    def poll(self, timeout: float) -> Polled | None:
        """What has arrived, as soon as anything has. None if nothing did in time."""
        if self._lost:
            self._watcher.refresh(now=True)
        if (found := self._watcher.found) and (self._lost or found != self.assigned):
            self._assign(found)
        # `consume` would wait out its timeout for a full batch, so only `poll` is allowed to wait.
        first = self._consumer.poll(timeout)
        if first is None:
            return None
        more = min(_BATCH_BYTES // (len(first) + 1), _MOST_MESSAGES - 1)
        messages = [first, *self._consumer.consume(more, 0)] if more else [first]
        if any(map(Message.error, messages)):
            messages = [message for message in messages if not self._is_error(message)]
        if not messages or self.assigned is None:
            return None
        last: dict[Any, Any] = dict(zip(map(Message.partition, messages), messages, strict=True))
        reached = {partition: message.offset() + 1 for partition, message in last.items()}
        return Polled(messages, msgspec.structs.replace(self.assigned, partitions=reached))

    def commit(self, synced: Reached) -> None:
        """Show lag tools the offsets that are safe on disk. Nothing here ever reads them back."""
        if (topic := self.assigned) is None:
            return
        offsets = synced(topic)
        if offsets and offsets != self._committed:
            self._consumer.commit(offsets=_listed(topic, offsets), asynchronous=True)
            self._committed = offsets

    def lag(self, ask: bool = False) -> int:
        """Messages not yet polled, by the broker's last word or, with `ask`, a fresh one."""
        if (topic := self.assigned) is None:
            return 0
        stored, lag = self._journalled(topic), 0
        for at in self._consumer.position(_listed(topic, topic.partitions)):
            low, high = self._consumer.get_watermark_offsets(at, 2, cached=not ask) or (0, 0)
            lag += max(high - max(at.offset, stored.get(at.partition, 0), low, 0), 0)
        return lag

    def close(self) -> None:
        """With Kafka away, the last commit would hold this up for a minute. It can be lost."""
        closing = threading.Thread(target=self._consumer.close, name="close", daemon=True)
        closing.start()
        closing.join(_CLOSE_SECONDS)

    def _assign(self, topic: Offsets) -> None:
        stored = self._journalled(topic)
        starts = {number: stored.get(number, OFFSET_BEGINNING) for number in topic.partitions}
        if self.assigned and not self.assigned.same_topic(topic):
            log.warning("Topic %s was made anew, and is read from its start.", topic.topic)
        else:
            for number, cause in self._lost.items():
                self._report_gap(TopicPartition(topic.topic, number, starts[number]), cause)
                starts[number] = OFFSET_BEGINNING
        self._consumer.assign(_listed(topic, starts))
        self.assigned, self._lost = topic, {}
        log.info("Reading %d partitions of %s.", len(starts), topic.topic)

    def _report_gap(self, at: TopicPartition, cause: str) -> None:
        low, high = self._consumer.get_watermark_offsets(at, 10) or (0, 0)
        gap = f"{at.topic} partition {at.partition} "
        if 0 <= at.offset < low:
            gap += f"dropped {low - at.offset:,} messages before they were read."
        else:
            gap += f"holds offsets {low} to {high}, and not the next one ({cause})."
        if not self._skips_gaps:
            raise StreamerError(f"{gap} To go on from its start, pass -X {_RESET}=earliest.")
        log.error("%s Going on from its start.", gap)

    def _is_error(self, message: Message) -> bool:
        if (error := message.error()) is None:
            return False
        complaint = f"{message.topic()} partition {message.partition()}: {error.str()}"
        if error.code() == KafkaError._AUTO_OFFSET_RESET:
            self._lost[message.partition() or 0] = str(error.str())
        elif error.fatal():
            raise StreamerError(f"Kafka's client has failed on {complaint}")
        elif error.code() != KafkaError._PARTITION_EOF and complaint != self._complaint:
            log.warning("Kafka reports on %s", complaint)
            self._complaint = complaint
        return True


def _listed(topic: Offsets, offsets: dict[int, int]) -> list[TopicPartition]:
    return [TopicPartition(topic.topic, *entry) for entry in offsets.items()]
