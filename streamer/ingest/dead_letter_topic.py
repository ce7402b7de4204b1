"""Publishes rejected messages as they came, with their cause and origin in headers."""

import time
from functools import partial

import msgspec
from confluent_kafka import KafkaError, KafkaException, Message, Producer

from streamer.events import DeadLetter
from streamer.ingest.clients import Cluster
from streamer.logs import throttled_logger

log = throttled_logger(__name__)

_SEND_SECONDS = 3.0
_REST_SECONDS = 30.0


class DeadLetterTopic:
    def __init__(self, cluster: Cluster, topic: str) -> None:
        self._cluster, self._topic = cluster, topic
        # It would be warned of the consumer's settings.
        self._producer = cluster.connect(Producer, {"log_level": 2}, {"linger.ms": 1})
        self._resting_until = 0.0

    def send(self, letters: list[DeadLetter]) -> list[DeadLetter]:
        """Waits for them to arrive, and returns those that may not have."""
        if time.monotonic() < self._resting_until:
            return letters
        outcomes: dict[int, KafkaError | None] = {}

        def delivered(index: int, error: KafkaError | None, _: Message) -> None:
            outcomes[index] = error

        for index, letter in enumerate(letters):
            try:
                self._producer.produce(
                    self._topic,
                    letter.value,
                    letter.key,
                    headers=_headers(letter),
                    on_delivery=partial(delivered, index),
                )
            except (BufferError, KafkaException) as error:
                log.warning("A dead letter goes to the file: %s", self._cluster.describe(error))
        if self._producer.flush(_SEND_SECONDS) or any(outcomes.values()):
            cause = next(filter(None, outcomes.values()), "no answer came in time")
            log.error(
                "Dead letters go to the file for a while, as topic %s does not take them: %s",
                self._topic,
                self._cluster.describe(cause),
            )
            self._producer.purge()
            self._producer.poll(0)
            self._resting_until = time.monotonic() + _REST_SECONDS
        return [it for index, it in enumerate(letters) if outcomes.get(index, True) is not None]


def _headers(letter: DeadLetter) -> list[tuple[str, str | bytes | None]]:
    names = ("reason", "cause", "topic", "partition", "offset")
    rows = [("streamer.rows", msgspec.json.encode(letter.rows))] if letter.rows else []
    return [*((f"streamer.{name}", str(getattr(letter, name))) for name in names), *rows]
