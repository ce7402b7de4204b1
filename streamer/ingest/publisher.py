"""Publishes messages to a topic, and knows whether every one arrived."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from confluent_kafka import KafkaError, KafkaException, Message, Producer

from streamer.errors import DeliveryError, StreamerError
from streamer.events import Events
from streamer.ingest.clients import Cluster, is_mock
from streamer.ingest.encode import packed_batches
from streamer.ingest.messages.decode import Decoder
from streamer.ingest.pacer import Pacer

_CONNECT_SECONDS = 10.0
_KEY = b"mf-streamer"  # One key means one partition, so events arrive in the order they were sent.

_DEFAULTS = {
    "enable.idempotence": True,
    "linger.ms": 0,
    "message.timeout.ms": 60_000,
    "queue.buffering.max.kbytes": 32_768,
}


class Publisher:
    """For one thread at a time."""

    def __init__(self, cluster: Cluster, topic: str) -> None:
        self._cluster, self._topic = cluster, topic
        self._producer = cluster.connect(Producer, _DEFAULTS)
        self._failed: list[bytes] = []
        self._cause = ""
        try:
            found = self._producer.list_topics(topic, timeout=_CONNECT_SECONDS)
        except KafkaException as error:
            self._producer.poll(0)  # Logs the causes.
            raise StreamerError(
                f"No answer from Kafka at {cluster.brokers}: {cluster.describe(error)}. "
                "Check the address and the settings."
            ) from None
        self._pacer = Pacer(cluster, topic) if is_mock(found.cluster_id) else None

    def send(self, events: Events) -> None:
        """Raises DeliveryError as soon as anything has failed."""
        for payload in packed_batches(events):
            self.publish(payload)
            if self._failed:
                self.flush()

    def publish(self, payload: bytes) -> None:
        """A failure is kept for `flush` to report."""
        try:
            if self._pacer:
                self._wait()
                self._pacer.wait_for_room()
            while not self._produced(payload):
                self._producer.poll(0.1)
        except (KafkaException, StreamerError) as error:
            self._fail(payload, error)
        self.poll()

    def poll(self) -> None:
        self._producer.poll(0)

    def flush(self) -> None:
        self._wait()
        failed, self._failed = self._failed, []
        if events := _events_in(failed):
            raise DeliveryError(
                f"{len(events):,} events may not have reached {self._topic}: {self._cause}. "
                "It is safe to send them again: a repeat replaces itself.",
                events,
            )

    def close(self) -> None:
        """Wait until everything sent is safe."""
        self.flush()
        if self._pacer:
            self._pacer.close()

    def _produced(self, payload: bytes) -> bool:
        with suppress(BufferError):
            delivered = partial(self._delivered, payload)
            self._producer.produce(self._topic, payload, _KEY, on_delivery=delivered)
            return True
        return False

    def _wait(self) -> None:
        while self._producer.flush(0.5):  # In steps, so that signals are obeyed.
            pass

    def _delivered(self, payload: bytes, error: KafkaError | None, message: Message) -> None:
        if error:
            self._fail(payload, error)
        elif self._pacer:
            self._pacer.note(message)

    def _fail(self, payload: bytes, error: Exception | KafkaError) -> None:
        self._cause = self._cause if self._failed else self._cluster.describe(error).rstrip(".")
        self._failed.append(payload)


def _events_in(payloads: list[bytes]) -> list[dict[str, Any]]:
    events = Decoder(declared=(-np.inf, np.inf)).decode(payloads, lambda _: 0).events
    users, items = (ids.cast(pa.string()).to_pylist() for ids in (events.user, events.item))
    return [
        {name: it for name, it in (("user", user), ("item", item), ("ts", ts)) if it is not None}
        | ({"op": "delete"} if np.isnan(rating) else {"rating": rating})
        for user, item, rating, ts in zip(
            users, items, events.rating.tolist(), events.ts.tolist(), strict=True
        )
    ]
