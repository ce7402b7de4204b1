"""Decodes messages into events. schemas/event.schema.json says what is accepted."""

import time
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
from msgspec import UNSET

from streamer.errors import quoted
from streamer.events import Events
from streamer.ingest import _native
from streamer.ingest.columns import Column, Fault, Rows, typed
from streamer.ingest.values import (
    MAX_BATCH_ROWS,
    MAX_ID_BYTES,
    MAX_MESSAGE_BYTES,
    MAX_NESTING,
    NO_TIME,
    as_float32,
    needs_stamp,
)
from streamer.ratings import Array

_PACKED = {"user": "<i8", "item": "<i8", "rating": "<f4", "ts": "<i8"}
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_TOO_MANY_ROWS = f"the message has more than {MAX_BATCH_ROWS:,} rows; send smaller batches"


class _Fields(msgspec.Struct, gc=False):
    user: Any = UNSET
    item: Any = UNSET
    rating: Any = UNSET
    ts: Any = None
    op: Any = None


class _WholeDelete(msgspec.Struct, forbid_unknown_fields=True):
    """With one id, a misspelt second field would turn a rating's delete into a user's."""

    op: Any
    user: Any = None
    item: Any = None
    ts: Any = None


_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError, OverflowError)


class Rejection(NamedTuple):
    message: int
    """Its index among the messages that were decoded."""
    row: int | None
    """Its row, if the message is a batch and only that row is at fault."""
    fault: Fault


class Decoded(NamedTuple):
    events: Events
    messages: Array
    """The index of each event's message."""
    rejections: list[Rejection]

    def without(self, refused: Array, fault: Fault) -> "Decoded":
        """With the events at these places rejected as well."""
        more = [Rejection(message, None, fault) for message in self.messages[refused].tolist()]
        kept = np.delete(np.arange(len(self.events)), refused)
        rejections = sorted(self.rejections + more, key=attrgetter("message"))
        return Decoded(self.events.take(kept), self.messages[kept], rejections)


class _RejectedError(Exception):
    def __init__(self, reason: str, cause: str) -> None:
        self.fault = Fault(reason, cause)


def decode(
    payloads: Sequence[bytes | None],
    arrival: Callable[[int], int],
    declared: tuple[float, float] | None = None,
) -> Decoded:
    """The valid events of these messages, in order. A bad row costs its batch nothing else.

    `arrival` gives a message's Kafka timestamp by its index, and `declared` is the rating range.
    """
    collected = _Collected(declared)
    for index in collected.add_plain_json(list(payloads)):
        try:
            collected.add(index, payloads[index])
        except _RejectedError as rejected:
            collected.rejections.append(Rejection(index, None, rejected.fault))
        except _UNREADABLE as error:
            fault = Fault("malformed", f"not a JSON or msgpack event: {str(error)[:120]!r}")
            collected.rejections.append(Rejection(index, None, fault))
    return collected.finish(arrival)


def _parse(payload: bytes | None, kind: type[Any]) -> Any:
    if payload is None:
        raise _RejectedError("tombstone", 'the message has no value; a delete says "op": "delete"')
    # Every msgpack map starts with one of these bytes, and no JSON text does.
    is_msgpack = bool(payload) and (payload[0] >> 4 == 0x8 or payload[0] in (0xDE, 0xDF))
    _check_limits(payload, is_msgpack)
    if is_msgpack:
        return msgspec.msgpack.decode(payload, type=kind)
    return msgspec.json.decode(payload.removeprefix(_BYTE_ORDER_MARK), type=kind)


def _check_limits(payload: bytes, is_msgpack: bool) -> None:
    if len(payload) > MAX_MESSAGE_BYTES:
        cause = f"the message has {len(payload):,} bytes, and the limit is {MAX_MESSAGE_BYTES:,}"
        raise _RejectedError("over_limit", cause)
    depth, values = _native.extent(payload, is_msgpack, MAX_NESTING)
    if depth > MAX_NESTING:
        raise _RejectedError("over_limit", f"the message nests more than {MAX_NESTING} deep")
    if values > 5 * MAX_BATCH_ROWS:
        raise _RejectedError("over_limit", _TOO_MANY_ROWS)


class _Collected:
    """Turns each batch, and all single events together, into columns."""

    def __init__(self, declared: tuple[float, float] | None) -> None:
        self._singles: list[_Fields] = []
        self._origins: list[int] = []
        self.rejections: list[Rejection] = []
        self._deletes: list[int] = []
        self._parts: list[tuple[Events, Array]] = []
        self._declared = declared

    def add_plain_json(self, payloads: list[bytes | None]) -> list[int]:
        """Takes the messages that native code can read, and returns the indices of the others."""
        declined, taken, users, items, ratings, times = _native.plain_ratings(
            payloads, MAX_ID_BYTES, NO_TIME
        )
        if taken:
            origins = np.frombuffer(taken, np.int64)
            user, item = (
                pa.StringArray.from_buffers(len(origins), *map(pa.py_buffer, it))
                for it in (users, items)
            )
            rating, ts = as_float32(np.frombuffer(ratings)), np.frombuffer(times, np.int64)
            self._convert(Rows(user, item, rating, ts, []), origins)
        return declined

    def add(self, index: int, payload: bytes | None) -> None:
        fields = _parse(payload, _Fields)
        if fields.op == "delete":
            if fields.user is UNSET or fields.item is UNSET:
                _check_whole_delete(fields, payload)
            self._deletes.append(len(self._singles))
        elif fields.op not in (None, "rate"):
            raise _RejectedError("bad_op", f'op {quoted(fields.op)} is not "rate" or "delete"')
        elif isinstance(fields.rating, list | bytes):
            rows = _batch(fields)
            self._convert(rows, np.full(len(rows.rating), index), batch=True)
            return
        self._singles.append(fields)
        self._origins.append(index)

    def finish(self, arrival: Callable[[int], int]) -> Decoded:
        if self._singles:
            user, item, rating, ts = (list(map(attrgetter(it), self._singles)) for it in _PACKED)
            self._convert(Rows(user, item, rating, ts, self._deletes), np.array(self._origins))
        events = Events.join([events for events, _ in self._parts])
        messages = np.concatenate([np.empty(0, np.int64), *(origins for _, origins in self._parts)])
        if (messages[1:] < messages[:-1]).any():
            order = np.argsort(messages, kind="stable")
            events, messages = events.take(order), messages[order]
        self.rejections.sort(key=attrgetter("message"))
        return Decoded(_stamped(events, messages, arrival), messages, self.rejections)

    def _convert(self, rows: Rows, origins: Array, batch: bool = False) -> None:
        events, faults = typed(rows, self._declared)
        if faults:
            for row, fault in sorted(faults.items()):
                self.rejections.append(Rejection(int(origins[row]), row if batch else None, fault))
            good = np.delete(np.arange(len(events)), list(faults))
            events, origins = events.take(good), origins[good]
        self._parts.append((events, origins))


def _check_whole_delete(fields: _Fields, payload: bytes | None) -> None:
    if fields.user is fields.item:
        raise _RejectedError("bad_id", "the delete names neither a user nor an item")
    try:
        _parse(payload, _WholeDelete)
    except msgspec.ValidationError as error:
        cause = (
            f"a delete of a whole user or item takes only op, ts and the id: {str(error)[:120]!r}"
        )
        raise _RejectedError("malformed", cause) from None


def _batch(fields: _Fields) -> Rows:
    rating = _column("rating", fields.rating)
    if len(rating) > MAX_BATCH_ROWS:
        raise _RejectedError("over_limit", _TOO_MANY_ROWS)
    user, item = _column("user", fields.user), _column("item", fields.item)
    ts = np.full(len(rating), NO_TIME) if fields.ts is None else _column("ts", fields.ts)
    if not len(user) == len(item) == len(ts) == len(rating):
        sizes = f"{len(user)} users, {len(item)} items, {len(rating)} ratings, {len(ts)} times"
        raise _RejectedError("malformed", f"the batch's columns differ in length: {sizes}")
    return Rows(user, item, rating, ts, [])


def _column(name: str, value: object) -> Column:
    if isinstance(value, list):
        return value
    dtype = np.dtype(_PACKED[name])
    if isinstance(value, bytes) and len(value) % dtype.itemsize == 0:
        return np.frombuffer(value, dtype)
    raise _RejectedError("malformed", f"the batch's {name} is not a list or packed {dtype}s")


def _stamped(events: Events, messages: Array, arrival: Callable[[int], int]) -> Events:
    """Give the Kafka timestamp to events with no usable one, or else the present time."""
    now = time.time_ns() // 1_000_000
    lacking = needs_stamp(events.ts, now)
    if not lacking.any():
        return events
    needed, which = np.unique(messages[lacking], return_inverse=True)
    stamps = np.array(list(map(arrival, needed.tolist())), np.int64)
    stamps[(stamps <= 0) | needs_stamp(stamps, now)] = now
    ts = events.ts.copy()
    ts[lacking] = stamps[which]
    return Events(events.user, events.item, events.rating, ts)
