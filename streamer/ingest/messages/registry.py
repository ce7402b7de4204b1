"""Looks up schemas in a Confluent Schema Registry. It needs the `registry` extra."""

import io
import json
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias
from urllib.parse import urlsplit

from streamer.errors import InputError, StreamerError, printable
from streamer.ingest.clients import Cluster
from streamer.ingest.messages.faults import RejectedError

AvroReader: TypeAlias = Callable[[bytes], dict[str, Any]]

_NO_SUCH_SCHEMA = 40403
_ASK_AGAIN_SECONDS = 10.0
_MOST_SCHEMAS = 1000


class RegistryError(StreamerError):
    """The registry gave no usable answer. That is no fault of the message."""


class Registry:
    def __init__(self, url: str, cluster: Cluster) -> None:
        try:
            import fastavro
            from confluent_kafka.schema_registry import SchemaRegistryClient
        except ImportError:
            raise InputError(
                "--schema-registry needs an extra: pip install '.[registry]' in a clone."
            ) from None
        self._avro, self._cluster, self._url = fastavro, cluster, url
        config = {"url": url, "timeout": 3, "max.retries": 0} | cluster.registry_settings
        try:
            self._client = SchemaRegistryClient(config)
        except (ValueError, TypeError, OSError) as error:
            raise InputError(f"Cannot use --schema-registry: {self._describe(error)}") from None
        self._readers: dict[int, AvroReader | None] = {}
        self._refused: dict[int, tuple[float, str]] = {}

    def reader(self, schema_id: int) -> AvroReader | None:
        """None if it is a JSON Schema, whose messages are plain JSON."""
        if schema_id in self._readers:
            return self._readers[schema_id]
        until, cause = self._refused.get(schema_id, (0.0, ""))
        if time.monotonic() < until:
            raise RejectedError("malformed", cause)
        if len(self._readers) + len(self._refused) > _MOST_SCHEMAS:
            self._readers, self._refused = {}, {}
        try:
            self._readers[schema_id] = self._fetch(schema_id)
        except RejectedError as refused:
            self._refused[schema_id] = time.monotonic() + _ASK_AGAIN_SECONDS, refused.fault.cause
            raise
        return self._readers[schema_id]

    def _fetch(self, schema_id: int) -> AvroReader | None:
        if schema_id >= 2**31:
            raise RejectedError("malformed", f"there can be no schema {schema_id}")
        try:
            schema = self._client.get_schema(schema_id)
            texts = self._with_references(schema)
        except Exception as error:  # The client lets through whatever its HTTP library raises.
            if getattr(error, "error_code", None) == _NO_SUCH_SCHEMA:
                raise RejectedError(
                    "malformed", f"the registry has no schema {schema_id}"
                ) from None
            raise RegistryError(self._describe(error)) from None
        if schema.schema_type == "JSON":
            return None
        if schema.schema_type not in ("AVRO", None):
            raise RejectedError("malformed", f"schema {schema_id} is neither Avro nor JSON Schema")
        named: dict[str, Any] = {}
        try:
            parsed = [self._avro.parse_schema(json.loads(text), named) for text in texts]
        except Exception as error:  # fastavro has no one class for a bad schema.
            raise RejectedError("malformed", f"schema {schema_id} is bad: {error!r:.120}") from None
        return partial(self._read, parsed[-1])

    def _with_references(self, schema: Any) -> list[str]:
        """The texts of the schemas that this one needs, each once, and then its own."""
        needed = (
            self._client.get_version(it.subject, it.version, True) for it in schema.references or []
        )
        texts = [text for version in needed for text in self._with_references(version.schema)]
        return list(dict.fromkeys([*texts, schema.schema_str]))

    def _read(self, schema: Any, body: bytes) -> dict[str, Any]:
        try:
            record = self._avro.schemaless_reader(io.BytesIO(body), schema)
        except Exception as error:  # Nor has it one for bad data.
            raise RejectedError(
                "malformed", f"it does not fit its schema: {error!r:.120}"
            ) from None
        if not isinstance(record, dict):
            raise RejectedError("malformed", "it is not an Avro record")
        return record

    def _describe(self, error: Exception) -> str:
        text = self._cluster.describe(error) or type(error).__name__
        for password in filter(None, (urlsplit(url).password for url in self._url.split(","))):
            text = text.replace(password, "[secret]")
        return printable(text[:300])
