"""Watches the topic: whether it can be reached, its partitions, and whether it was made anew."""

import logging
import threading
import time

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient

from streamer.events import Offsets
from streamer.ingest.clients import Cluster

log = logging.getLogger(__name__)

ASK_SECONDS = 2.0
"""The longest that any one question to Kafka may take, and so hold up a shutdown."""

_REFRESH_SECONDS = 5.0
_REMIND_SECONDS = 60.0


class TopicWatcher:
    """Has a client and a thread of its own, because its requests block while Kafka is away."""

    def __init__(self, cluster: Cluster, topic: str, embedded_id: str | None = None) -> None:
        self.found: Offsets | None = None
        """The topic as last seen, with every partition at 0."""
        self.trouble: str | None = None
        """Why it cannot be seen now."""
        self.is_embedded = embedded_id is not None
        self._cluster, self._topic, self._embedded_id = cluster, topic, embedded_id
        self._cause: KafkaError | None = None
        # Its troubles are reported from here, and it would be warned of the consumer's settings.
        defaults = {"allow.auto.create.topics": False, "log_level": 2}
        self._admin = cluster.connect(AdminClient, defaults, {"error_cb": self._note})
        self._asking = threading.Lock()
        self._superseded: set[str] = set()
        self._asked, self._failures = 0.0, 0
        self._told: dict[int, float] = {}  # When each kind of error was last logged.

    def refresh(self, now: bool = False) -> None:
        """Ask again if the last try failed, or is a few seconds old."""
        due = self._failures or not self.found or time.monotonic() - self._asked > _REFRESH_SECONDS
        if not (now or due) or (now and self._failures):
            return  # While Kafka is away, one thread waiting for it is enough.
        with self._asking:
            try:
                self._adopt(self._ask())
            except KafkaException as error:
                self._admin.poll(0)  # Delivers the causes.
                self._complain(error.args[0])
            self._admin.poll(0)
            self._asked = time.monotonic()

    def _adopt(self, found: Offsets) -> None:
        # A broker that is behind may still tell of the topic as it was before it was made anew.
        if found.topic_id not in self._superseded:
            if self.found and self.found.topic_id and not self.found.same_topic(found):
                self._superseded.add(self.found.topic_id)
            self.found = found
        if self.trouble:
            log.info("Topic %s can be reached.", self._topic)
        self.trouble, self._cause, self._failures, self._told = None, None, 0, {}

    def _note(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._cause = error

    def _complain(self, error: KafkaError) -> None:
        self._failures += 1
        if self.found and self._failures < 2:
            return  # One slow answer is no outage.
        # The client's own codes are negative, and say only that no broker answered.
        cause = self._cause or error if error.code() < 0 else error
        self.trouble = self._cluster.describe(cause)
        if cause.code() in (KafkaError._AUTHENTICATION, KafkaError._SSL):
            self.trouble += ". Check the security.protocol, sasl and ssl settings"
        if time.monotonic() >= self._told.get(cause.code(), 0):
            self._told[cause.code()] = time.monotonic() + _REMIND_SECONDS
            where = f"{self._topic} at {self._cluster.brokers}"
            log.warning("Waiting for topic %s: %s", where, self.trouble)

    def _ask(self) -> Offsets:
        cluster = self._admin.list_topics(self._topic, timeout=ASK_SECONDS)
        topic = cluster.topics[self._topic]
        if topic.error:
            raise KafkaException(topic.error)
        partitions = dict.fromkeys(topic.partitions, 0)
        if self._embedded_id:
            return Offsets("embedded", self._topic, self._embedded_id, partitions)
        # Only an admin request tells the topic's id, and that needs a controller.
        topic_id = self._topic_id() if cluster.controller_id in cluster.brokers else ""
        return Offsets(cluster.cluster_id or "", self._topic, topic_id, partitions)

    def _topic_id(self) -> str:
        topics = TopicCollection([self._topic])
        answer = self._admin.describe_topics(topics, request_timeout=ASK_SECONDS)[self._topic]
        found = answer.result().topic_id
        known = found.get_most_significant_bits() or found.get_least_significant_bits()
        return str(found) if known else ""
