"""Encodes ratings for sending: as msgpack batches of columns, or as JSON lines."""

from collections.abc import Iterator

import msgspec
import pyarrow as pa

from streamer.events import Events, Ids
from streamer.ingest.values import NO_TIME

MESSAGE_BYTES = 256 << 10  # Well under Kafka's default limit of 1 MB.
_MESSAGE_ROWS = 8192


def packed_batches(events: Events) -> Iterator[bytes]:
    for start in range(0, len(events), _MESSAGE_ROWS):
        yield from _messages(events[start : start + _MESSAGE_ROWS])


def json_lines(events: Events) -> bytes:
    users, items = (ids.cast(pa.string()).to_pylist() for ids in (events.user, events.item))
    ratings = map(float, events.rating.astype(str))  # The shortest decimal that means each.
    rows = zip(users, items, ratings, events.ts.tolist(), strict=True)
    return msgspec.json.Encoder().encode_lines(
        {"user": user, "item": item, "rating": rating} | ({} if ts == NO_TIME else {"ts": ts})
        for user, item, rating, ts in rows
    )


def _messages(events: Events) -> Iterator[bytes]:
    batch = {"user": _ids(events.user), "item": _ids(events.item)}
    batch["rating"] = events.rating.tobytes()
    if (events.ts != NO_TIME).any():
        batch["ts"] = events.ts.tobytes()
    message = msgspec.msgpack.encode(batch)
    if len(message) <= MESSAGE_BYTES:
        yield message
    else:
        yield from _messages(events[: len(events) // 2])
        yield from _messages(events[len(events) // 2 :])


def _ids(ids: Ids) -> bytes | list[str]:
    """Packed, if that changes no id: "007" must not become 7."""
    try:
        numbers = ids.cast(pa.int64())
        if numbers.cast(ids.type).equals(ids):
            return bytes(numbers.to_numpy().data)
    except pa.ArrowInvalid:
        pass
    return list(ids.to_pylist())
