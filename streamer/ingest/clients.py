"""Makes librdkafka clients, with the user's -X settings on top of the product's own."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from confluent_kafka import KafkaError, KafkaException

from streamer.errors import InputError
from streamer.logs import throttled_logger

Client = TypeVar("Client")

GROUP = "mf-streamer"
"""The consumer group under which the daemon shows lag tools how far it has come."""

_REGISTRY = "schema.registry."
_SECRET = re.compile(
    r"passw|passphrase|secret|key\.pem|jaas|bearer\.config|token$|user\.info", re.I
)

_log = throttled_logger("streamer.kafka")


@dataclass(frozen=True)
class Cluster:
    """How to reach Kafka. All that its clients say passes through here, and loses its secrets."""

    brokers: str
    settings: Mapping[str, str] = field(default_factory=dict, repr=False)

    @property
    def registry_settings(self) -> dict[str, object]:
        """Those for the Schema Registry's client, which wants its numbers as numbers."""
        return {
            key.removeprefix(_REGISTRY): int(it)
            if it.isdecimal() and not _SECRET.search(key)
            else it
            for key, it in self.settings.items()
            if key.startswith(_REGISTRY)
        }

    def connect(
        self,
        kind: Callable[[dict[str, Any]], Client],
        defaults: Mapping[str, object],
        fixed: Mapping[str, object] = {},
    ) -> Client:
        own = {key: it for key, it in self.settings.items() if not key.startswith(_REGISTRY)}
        config = {"client.id": "mf-streamer", "log_level": 4, **defaults, **own, **fixed}
        try:
            return kind({**config, "bootstrap.servers": self.brokers, "logger": self})
        except (KafkaException, TypeError, ValueError) as error:
            raise InputError(
                f"Kafka's client refuses a -X setting: {self.describe(error)}"
            ) from None

    def describe(self, trouble: Exception | KafkaError | str) -> str:
        trouble = trouble.args[0] if isinstance(trouble, KafkaException) else trouble
        text = str(trouble.str() if isinstance(trouble, KafkaError) else trouble)
        for key, value in self.settings.items():
            if value and _SECRET.search(key):
                text = text.replace(value, "[secret]")
        return text

    def log(self, level: int, template: str, *parts: object) -> None:
        """The clients take this object for their logger."""
        _log.log(level, "%s", self.describe(template % parts))


def is_mock(cluster_id: str | None) -> bool:
    """Whether a cluster is librdkafka's built-in one, which drops old messages even if unread."""
    return (cluster_id or "").startswith("mockCluster")
