"""Reads ratings from delimited text files, a block at a time."""

import re
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from streamer.errors import InputError, quoted
from streamer.events import Events, Ids
from streamer.ingest import values
from streamer.ingest.layout import Layout, detect_layout
from streamer.ratings import Array

_BLOCK_BYTES = 8 << 20
_DATE_DIGITS = 8  # 20240131 is a date, and not a second in 1970.


def total_bytes(paths: Sequence[Path]) -> int:
    """Also makes sure that every file can be read, before any is."""
    for path in paths:
        _layout(path)
    return sum(path.stat().st_size for path in paths)


def read_ratings(
    paths: Sequence[Path],
    declared: tuple[float, float] | None = None,
    advance: Callable[[int], object] = lambda _: None,
) -> Iterator[Events]:
    """The files' ratings in order, with NO_TIME where there is no time. A bad row is an error.

    `advance` is told how many more bytes have been read.
    """
    for path in paths:
        layout, left = _layout(path), path.stat().st_size
        line = 1 + layout.has_header
        for cells in _blocks(path, layout):
            yield _Block(path, line, cells).events(declared)
            line += len(cells["user"])
            advance(min(_BLOCK_BYTES, left))
            left -= min(_BLOCK_BYTES, left)


def read_all(path: Path, declared: tuple[float, float] | None = None) -> Events:
    events = Events.join(list(read_ratings([path], declared)))
    if not len(events):
        raise InputError(f"There are no ratings in {path}.")
    return events


def stamped(events: Events) -> Events:
    """For ratings that never pass through Kafka, the time of arrival is now."""
    now = time.time_ns() // 1_000_000
    ts = np.where(values.needs_stamp(events.ts, now), now, events.ts)
    return Events(events.user, events.item, events.rating, ts)


def _layout(path: Path) -> Layout:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file. Pass a file of ratings.")
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            line = file.readline(1 << 16)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not line:
        raise InputError(f"{path} is empty.")
    return detect_layout(path, line.rstrip("\n"))


def _blocks(path: Path, layout: Layout) -> Iterator[dict[str, Any]]:
    """Each block's cells as text, by field. Blank lines stay in, so that rows count lines."""
    wanted = {field: str(place) for field, place in layout.columns.items()}
    reading = pa.csv.ReadOptions(
        column_names=list(map(str, range(layout.width))),
        block_size=_BLOCK_BYTES,
        use_threads=False,  # With threads, Arrow's errors have no row number.
    )
    parsing = pa.csv.ParseOptions(
        delimiter=layout.delimiter, ignore_empty_lines=False, newlines_in_values=True
    )
    converting = pa.csv.ConvertOptions(
        include_columns=list(wanted.values()),
        column_types=dict.fromkeys(wanted.values(), pa.string()),
    )
    skip = int(layout.has_header)
    try:
        for block in pa.csv.open_csv(path, reading, parsing, converting):
            yield {field: block[name][skip:] for field, name in wanted.items()}
            skip = 0
    except pa.ArrowInvalid as error:
        if row := re.search(r"Row #(\d+): Expected", str(error)):
            cause = f"{path} line {row[1]}: it has more or fewer fields than line 1"
            raise InputError(f"{cause}. Mend or remove the line.") from None
        raise InputError(f"{path} is not UTF-8 CSV: {str(error)[:200]!r}.") from None


class _Block:
    def __init__(self, path: Path, first_line: int, cells: dict[str, Any]) -> None:
        cells = {field: pc.ascii_trim_whitespace(column) for field, column in cells.items()}
        sizes = {field: pc.binary_length(column).to_numpy() for field, column in cells.items()}
        rows = np.flatnonzero(np.add.reduce(list(sizes.values())))
        if len(rows) < len(cells["user"]):
            cells = {field: column.take(rows) for field, column in cells.items()}
            sizes = {field: size[rows] for field, size in sizes.items()}
        self._path, self._lines, self._cells, self._sizes = path, first_line + rows, cells, sizes

    def events(self, declared: tuple[float, float] | None) -> Events:
        return Events(self._ids("user"), self._ids("item"), self._ratings(declared), self._times())

    def _ids(self, field: str) -> Ids:
        sizes = self._sizes[field]
        for row in np.flatnonzero((sizes == 0) | (sizes > values.MAX_ID_BYTES)):
            self._fail(row, f"the {field} is empty, or over {values.MAX_ID_BYTES} bytes")
        ids = self._cells[field]
        if pc.any(pc.ends_with(ids, ".0")).as_py():  # As pandas writes a column that had a NaN.
            ids = pc.replace_substring_regex(ids, r"^(0|-?[1-9]\d{0,14})\.0$", r"\1")
        return values.compacted(ids)

    def _ratings(self, declared: tuple[float, float] | None) -> Array:
        try:
            ratings = values.as_float32(self._cells["rating"].cast(pa.float64()))
        except pa.ArrowInvalid:
            ratings = values.as_float32(self._one_by_one("rating", float, "a number"))
        for row in np.flatnonzero(values.out_of_range(ratings, declared)):
            self._fail(row, values.range_fault(ratings[row], declared))
        return ratings

    def _times(self) -> Array:
        if "ts" not in self._cells:
            return np.full(len(self._lines), values.NO_TIME)
        try:
            if (self._sizes["ts"] != _DATE_DIGITS).all():
                return values.milliseconds(self._cells["ts"].cast(pa.int64()).to_numpy())
        except pa.ArrowInvalid:
            pass
        return np.array(self._one_by_one("ts", _time, "an epoch time or ISO 8601"), np.int64)

    def _one_by_one(self, field: str, parse: Callable[[str], float], kind: str) -> list[float]:
        parsed = []
        for row, text in enumerate(self._cells[field].to_pylist()):
            try:
                parsed.append(parse(text))
            except (ValueError, OverflowError):
                self._fail(row, f"{field} {quoted(text)} is not {kind}")
        return parsed

    def _fail(self, row: int | np.intp, cause: str) -> NoReturn:
        raise InputError(f"{self._path} line {self._lines[row]}: {cause}. Mend or remove the line.")


def _time(text: str) -> int:
    if not text:
        return int(values.NO_TIME)
    is_number = text.lstrip("-").replace(".", "", 1).isdecimal()
    if is_number and not re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d", text):
        return int(values.milliseconds(np.array([float(text)]))[0])
    return values.parse_time(text)
