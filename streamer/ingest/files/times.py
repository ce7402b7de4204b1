"""Dates and times in files, in whatever spelling, as epoch milliseconds."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import TYPE_CHECKING, Any

import dateutil.parser
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamer.errors import InputError, quoted
from streamer.ingest import values
from streamer.ingest.values import NO_TIME
from streamer.ratings import Array

if TYPE_CHECKING:
    from streamer.ingest.files.cells import Cells

_DAY_AND_MONTH = (
    r"^\s*(?P<a>\d\d?)(?P<mark>[-/. ]) ?(?P<b>\d\d?)[-/., ] ?(?P<year>\d{4}|\d\d)(\D|$)"
)
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)(\d{6})?")
_SERIALS = (20_000, 80_000)  # A spreadsheet's days since 1900, from 1954 to 2119.
_EPOCH_SERIAL = 25_569
_NO_TIME = {"", "na", "n/a", "nan", "nat", "null", "none", "\\n"}
_MOST_HELD_ROWS = 4_000_000


def dated(blocks: Iterable["Cells"], order: str | None) -> Iterator[tuple["Cells", bool | None]]:
    """Each block, and whether 01/02/2024 has its day first. Blocks wait until one shows which."""
    day_first, held, doubt = {"dmy": True, "mdy": False}.get(order or ""), [], None
    for cells in blocks:
        if day_first is None:
            day_first, example = _evidence(cells)
            doubt = doubt or example
        held.append(cells)
        if day_first is not None or doubt is None:
            yield from ((each, day_first) for each in held)
            held = []
        elif sum(len(each.numbers) for each in held) > _MOST_HELD_ROWS:
            break
    if held:
        raise InputError(
            f"{doubt} may have the day or the month first, and no date near it shows which. "
            "Pass --date-order dmy or --date-order mdy."
        )


def converters(column: Any, day_first: bool | None) -> tuple[Callable[[Any], Array], Any]:
    """One for a whole usual column, and one for any single value of it."""
    sample = values.plain_column(column[:100]).to_pylist()
    texts = [values.decoded(it) if isinstance(it, bytes) else str(it) for it in sample]
    numbers = [number for it in texts if (number := values.parse_number(it)) is not None]
    serial = bool(numbers) and all(_SERIALS[0] < it < _SERIALS[1] for it in numbers)
    # 20240131 is a date, and not a second in 1970, unless its neighbours are mere counts.
    compact = bool(numbers) and all(_COMPACT.fullmatch(f"{it:.0f}") for it in numbers)
    return _refuse if serial or compact else _whole, partial(_one, day_first, serial, compact)


def _evidence(cells: "Cells") -> tuple[bool | None, str | None]:
    """Whether the day comes first, if these cells show it, or else a date that is in doubt."""
    column = values.plain_column(cells.columns.get("ts", pa.array([0])))
    if (
        column.type != pa.binary()
        or not pc.any(
            pc.match_substring_regex(column[:: len(column) // 1000 + 1], _DAY_AND_MONTH)
        ).as_py()
    ):
        return None, None
    rows = np.flatnonzero(pc.match_substring_regex(column, _DAY_AND_MONTH).fill_null(False))
    found = pc.extract_regex(column.take(rows), _DAY_AND_MONTH.replace(r"(\D", r"(?:\D"))
    first, second = (found.field(name).cast(pa.int8()).to_numpy() for name in "ab")
    days_first, days_second = np.sum(first > 12), np.sum(second > 12)
    if days_first != days_second:
        return bool(days_first > days_second), None
    if found.field("mark")[0].as_py() == b".":  # Nobody writes the month first with dots.
        return True, None
    for row in rows[first != second][:1].tolist():
        return None, f"{cells.where(row)}: {quoted(values.decoded(column[row].as_py()))}"
    return None, None


def _refuse(_: Any) -> Array:
    raise ValueError


def _whole(column: Any) -> Array:
    if column.type == pa.binary():
        column = values.compacted(column.view(pa.string()))
    if column.type == pa.string():
        column = _parsed(column.view(pa.binary()).cast(pa.string()))
    if pa.types.is_temporal(column.type):
        zone = getattr(column.type, "tz", None)
        times = column.cast(pa.timestamp("ms", zone), safe=False).cast(pa.int64())
        return np.asarray(times.fill_null(NO_TIME))
    if pa.types.is_integer(column.type):
        return values.milliseconds(np.asarray(column.cast(pa.int64()).fill_null(NO_TIME)))
    numbers = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return values.milliseconds(numbers) if np.isfinite(numbers).all() else _refuse(column)


def _parsed(texts: Any) -> Any:
    for kind in (pa.float64(), pa.timestamp("us"), pa.timestamp("us", "UTC")):
        with suppress(pa.ArrowInvalid):
            texts[:1].cast(kind)  # A cast that fails is slow.
            return texts.cast(kind)
    raise ValueError


def _one(day_first: bool | None, serial: bool, compact: bool, text: str) -> int:
    if text.lower() in _NO_TIME:
        return int(NO_TIME)
    text = unicodedata.normalize("NFKC", text)
    if compact and (found := _COMPACT.fullmatch(text.removesuffix(".0"))):
        text = f"{found[1]}T{found[2] or '00'}"
    elif (number := values.parse_number(text)) is not None and abs(number) < 2**63:
        if serial:
            return round((number - _EPOCH_SERIAL) * 86_400_000)
        return int(values.milliseconds(np.array([number]))[0])
    iso = text
    if found := re.match(_DAY_AND_MONTH, text):
        first, second, year = int(found["a"]), int(found["b"]), int(found["year"])
        day, month = (first, second) if day_first else (second, first)
        year += 0 if year > 99 else 1900 if year > 68 else 2000
        iso = f"{year:04}-{month:02}-{day:02}{text[found.end('year') :]}"
    try:
        return values.parse_time(iso)
    except (ValueError, OverflowError):
        return _written_out(iso, text)


def _written_out(text: str, original: str) -> int:
    """With month names, AM and PM or a zone's name. Nothing may be left for dateutil to guess."""
    day = re.match(r"(\d{4})[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)日?", text)
    with suppress(ValueError, ArithmeticError, Warning), warnings.catch_warnings(action="error"):
        if day:
            start = datetime(*map(int, day.groups()))  # type: ignore[arg-type]
            rest = text[day.end() :].strip("T, ")
            time = dateutil.parser.parse(rest, default=start) if rest else start
            if time.date() == start.date():
                return _milliseconds(time, text)
        elif re.search(r"(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", text):
            one, other = (
                dateutil.parser.parse(text, default=datetime(2000 + it, it, it)) for it in (1, 3)
            )
            if one == other:
                return _milliseconds(one, text)
    raise ValueError(f"time {quoted(original)} is neither a date nor an epoch time")


def _milliseconds(time: datetime, text: str) -> int:
    offset = time.utcoffset()
    if offset and re.search(
        r"(GMT|UTC)[-+]", text
    ):  # dateutil takes GMT+1 to be west, as POSIX does.
        time = time.replace(tzinfo=UTC) + offset
    return values.parse_time(time)
