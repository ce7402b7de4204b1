"""Watches the topic: whether it exists, its partitions, and whether it was made anew."""

import logging
import time
from collections.abc import Mapping

from confluent_kafka import KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient

from streamer.events import Offsets
from streamer.ingest import clients

log = logging.getLogger(__name__)

_ASK_SECONDS = 2.0
_REFRESH_SECONDS = 5.0


class TopicWatcher:
    """Has a client and a thread of its own, because its requests block while Kafka is away."""

    def __init__(
        self, brokers: str, topic: str, extra: Mapping[str, str], embedded_id: str | None = None
    ) -> None:
        self.found: Offsets | None = None
        """The topic as last seen, with every partition at 0."""
        self.is_embedded = embedded_id is not None
        self._brokers, self._topic, self._embedded_id = brokers, topic, embedded_id
        # The consumer logs the same connection troubles, and would be warned of its settings.
        defaults = {"allow.auto.create.topics": False, "log_level": 2}
        self._admin = clients.connect(AdminClient, brokers, defaults, extra)
        self._asked, self._complaint = 0.0, ""

    def refresh(self, now: bool = False) -> None:
        """Ask again if the topic is still missing, or the last answer is a few seconds old."""
        if not now and self.found and time.monotonic() - self._asked < _REFRESH_SECONDS:
            return
        try:
            self.found, self._complaint = self._ask(), ""
        except KafkaException as error:
            if (complaint := clients.describe(error)) != self._complaint:
                log.warning("Waiting for topic %s at %s: %s", self._topic, self._brokers, complaint)
            self._complaint = complaint
        self._admin.poll(0)  # Serves its queue of logs.
        self._asked = time.monotonic()

    def _ask(self) -> Offsets:
        cluster = self._admin.list_topics(self._topic, timeout=_ASK_SECONDS)
        topic = cluster.topics[self._topic]
        if topic.error:
            raise KafkaException(topic.error)
        partitions = dict.fromkeys(topic.partitions, 0)
        if self._embedded_id:
            return Offsets("embedded", self._topic, self._embedded_id, partitions)
        # Only an admin request tells the topic's id, and that needs a controller.
        can_ask = (
            not clients.is_mock(cluster.cluster_id) and cluster.controller_id in cluster.brokers
        )
        topic_id = self._topic_id() if can_ask else ""
        return Offsets(cluster.cluster_id or "", self._topic, topic_id, partitions)

    def _topic_id(self) -> str:
        topics = TopicCollection([self._topic])
        answer = self._admin.describe_topics(topics, request_timeout=_ASK_SECONDS)[self._topic]
        found = answer.result().topic_id
        known = found.get_most_significant_bits() or found.get_least_significant_bits()
        return str(found) if known else ""
