"""Parses a message's bytes: JSON, msgpack, Confluent's framing, or a line of text."""

import csv
import re
from typing import TYPE_CHECKING, Any

import msgspec

from streamer.errors import quoted
from streamer.ingest import _native
from streamer.ingest.messages.faults import RejectedError
from streamer.ingest.values import MAX_BATCH_ROWS, MAX_MESSAGE_BYTES, MAX_NESTING

if TYPE_CHECKING:
    from streamer.ingest.messages.registry import Registry

TOO_MANY_ROWS = f"the message has more than {MAX_BATCH_ROWS:,} rows; send smaller batches"

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_FRAME_BYTES = 5  # A zero, and the schema's id.
_LONGEST_LINE = 8192
_OBJECT = re.compile(rb"\s*[{\[]")
_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError, OverflowError, csv.Error)


def parse(payload: bytes, registry: "Registry | None") -> dict[str, Any] | list[str]:
    """An object, or the cells of a line."""
    if len(payload) > MAX_MESSAGE_BYTES:
        cause = f"the message has {len(payload):,} bytes, and the limit is {MAX_MESSAGE_BYTES:,}"
        raise RejectedError("over_limit", cause)
    try:
        # Every msgpack map starts with one of these bytes, and no JSON text does.
        if payload and (payload[0] >> 4 == 0x8 or payload[0] in (0xDE, 0xDF)):
            return msgspec.msgpack.decode(_measured(payload, True), type=dict[str, Any])
        if payload[:1] == b"\0" and len(payload) >= _FRAME_BYTES:
            return _framed(
                int.from_bytes(payload[1:_FRAME_BYTES]), payload[_FRAME_BYTES:], registry
            )
        payload = payload.removeprefix(_BYTE_ORDER_MARK)
        return _json(payload) if _OBJECT.match(payload) else _cells(payload)
    except _UNREADABLE as error:
        cause = f"not a JSON or msgpack event: {str(error)[:120]!r}"
        raise RejectedError("malformed", cause) from None


def _json(payload: bytes) -> dict[str, Any]:
    return msgspec.json.decode(_measured(payload, False), type=dict[str, Any])


def _framed(schema_id: int, body: bytes, registry: "Registry | None") -> dict[str, Any]:
    if registry:
        read_avro = registry.reader(schema_id)
        return read_avro(body) if read_avro else _json(body)
    if body.startswith(b'{"'):  # JSON needs no schema to be read.
        return _json(body)
    raise RejectedError("malformed", f"it seems to use schema {schema_id}; pass --schema-registry")


def _measured(payload: bytes, is_msgpack: bool) -> bytes:
    depth, values = _native.extent(payload, is_msgpack, MAX_NESTING)
    if depth > MAX_NESTING:
        raise RejectedError("over_limit", f"the message nests more than {MAX_NESTING} deep")
    if values > 5 * MAX_BATCH_ROWS:
        raise RejectedError("over_limit", TOO_MANY_ROWS)
    return payload


def _cells(payload: bytes) -> list[str]:
    line = payload[:_LONGEST_LINE].decode().strip()
    cells = next(csv.reader([line], delimiter="\t" if "\t" in line else ",", skipinitialspace=True))
    if len(cells) < 2 or len(payload) > _LONGEST_LINE:
        cause = f"not a JSON or msgpack event, nor a line of user,item,rating: {quoted(line)}"
        raise RejectedError("malformed", cause)
    return [cell.strip() for cell in cells]
