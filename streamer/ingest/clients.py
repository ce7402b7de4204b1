"""Makes librdkafka clients, with the user's -X settings on top of the product's own."""

import logging
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from confluent_kafka import KafkaException

from streamer.errors import InputError

Client = TypeVar("Client")

GROUP = "mf-streamer"
"""The consumer group under which the daemon shows lag tools how far it has come."""

_log = logging.getLogger("streamer.kafka")


def connect(
    kind: Callable[[dict[str, Any]], Client],
    brokers: str,
    defaults: Mapping[str, object],
    extra: Mapping[str, str],
) -> Client:
    config = {"client.id": "mf-streamer", "log_level": 4, **defaults, **extra}
    try:
        return kind({**config, "bootstrap.servers": brokers, "logger": _log})
    except KafkaException as error:
        raise InputError(f"Kafka's client refuses a -X setting: {describe(error)}") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"Kafka's client refuses a -X setting: {error}") from None


def describe(error: KafkaException) -> str:
    return str(error.args[0].str())


def is_mock(cluster_id: str | None) -> bool:
    """Whether a cluster is librdkafka's built-in one, which keeps little and has no admin API."""
    return (cluster_id or "").startswith("mockCluster")
