"""Publishes ratings to a topic, and knows whether every one arrived."""

import time
from collections import deque

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer, TopicPartition

from streamer.errors import StreamerError
from streamer.events import Events
from streamer.ingest.clients import GROUP, Cluster, is_mock
from streamer.ingest.embedded import MARKER_TOPIC, RETAINED_BYTES
from streamer.ingest.encode import MESSAGE_BYTES, packed_batches

_CONNECT_SECONDS = 10.0
_STALL_SECONDS = 60.0
_KEY = b"mf-streamer"  # One key means one partition, so ratings arrive in the order they were sent.

_DEFAULTS = {
    "enable.idempotence": True,
    "linger.ms": 0,
    "message.timeout.ms": 60_000,
    "queue.buffering.max.kbytes": 32_768,
}


class Publisher:
    def __init__(self, cluster: Cluster, topic: str) -> None:
        self._cluster, self._topic = cluster, topic
        self._producer = cluster.connect(Producer, _DEFAULTS)
        self._failure: KafkaError | None = None
        try:
            found = self._producer.list_topics(topic, timeout=_CONNECT_SECONDS)
        except KafkaException as error:
            raise StreamerError(
                f"No answer from Kafka at {cluster.brokers}: {cluster.describe(error)}. "
                "Check --brokers."
            ) from None
        self._pacer = _Pacer(cluster, topic) if is_mock(found.cluster_id) else None

    def send(self, events: Events) -> None:
        for payload in packed_batches(events):
            if self._pacer:
                self._flush()
                self._pacer.wait_for_room()
            self._produce(payload)

    def close(self) -> None:
        """Wait until everything sent is safe."""
        self._flush()
        if self._pacer:
            self._pacer.close()

    def _produce(self, payload: bytes) -> None:
        while True:
            try:
                self._producer.produce(self._topic, payload, _KEY, on_delivery=self._delivered)
            except BufferError:
                self._producer.poll(0.1)
            except KafkaException as error:
                self._failure = error.args[0]
                break
            else:
                break
        self._producer.poll(0)
        self._raise_if_failed()

    def _flush(self) -> None:
        while self._producer.flush(0.5):
            pass
        self._raise_if_failed()

    def _delivered(self, error: KafkaError | None, message: Message) -> None:
        self._failure = self._failure or error
        if self._pacer and not error:
            self._pacer.note(message)

    def _raise_if_failed(self) -> None:
        if self._failure:
            raise StreamerError(
                f"Not all ratings reached {self._topic}: {self._failure.str()}. It is safe to "
                "feed them all again: a repeat replaces itself."
            )


class _Pacer:
    """The mock cluster drops old messages even if unread. This holds the producer back to what
    the daemon has committed, which is what it has safely on disk."""

    def __init__(self, cluster: Cluster, topic: str) -> None:
        self._cluster, self._consumer = cluster, cluster.connect(Consumer, {"group.id": GROUP})
        self._embedded = MARKER_TOPIC in self._consumer.list_topics(timeout=_CONNECT_SECONDS).topics
        self._topic, self._partition = topic, 0
        self._unread: deque[tuple[int, int]] = deque()  # Offsets, and the bytes up to each.

    def note(self, message: Message) -> None:
        self._partition, offset = message.partition() or 0, message.offset() or 0
        # Offsets in between are another feed's, whose messages may be as large as they come.
        others = offset - self._unread[-1][0] - 1 if self._unread else 0
        self._unread.append((offset, len(message) + others * MESSAGE_BYTES))

    def wait_for_room(self) -> None:
        self._wait_until_unread(RETAINED_BYTES - 6 * MESSAGE_BYTES)

    def close(self) -> None:
        """An embedded broker dies with its daemon, so nothing is safe until that has read it."""
        try:
            if self._embedded:
                self._wait_until_unread(0)
        finally:
            self._consumer.close()

    def _wait_until_unread(self, most: int) -> None:
        deadline = time.monotonic() + _STALL_SECONDS
        while sum(size for _, size in self._unread) > most:
            if self._catch_up():
                deadline = time.monotonic() + _STALL_SECONDS
            elif time.monotonic() > deadline:
                raise StreamerError(
                    f"No daemon has read {self._topic} for {_STALL_SECONDS:.0f} s, and the "
                    "broker cannot keep any more. Start the daemon, then feed the file again."
                )
            else:
                time.sleep(0.005)

    def _catch_up(self) -> bool:
        """Strike off what the daemon has read. False if that was nothing."""
        try:
            (read,) = self._consumer.committed(
                [TopicPartition(self._topic, self._partition)], timeout=_CONNECT_SECONDS
            )
        except KafkaException as error:
            raise StreamerError(
                f"The broker is gone: {self._cluster.describe(error)}. Feed the file again."
            ) from None
        before = len(self._unread)
        while self._unread and self._unread[0][0] < read.offset:
            self._unread.popleft()
        return len(self._unread) < before
