"""Delimited text: tables of any layout, and the Netflix Prize's blocks."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamer.ingest.files.cells import Cells
from streamer.ingest.files.layout import Layout, detect_layout
from streamer.ingest.files.split import Dialect, Records, split
from streamer.ingest.files.text import Text
from streamer.settings import Settings

_NETFLIX = re.compile(rb"\s*([^\s,:]+:[ \t]*[\r\n]\s*)+[^\s,]+, *[\d.]+ *(,[^,\r\n]*)?([\r\n]|$)")


def delimited_cells(text: Text, settings: Settings) -> Iterator[Cells]:
    if _NETFLIX.match(text.head) and not settings.columns:
        yield from _netflix_cells(text)
    elif layout := detect_layout(text, settings):
        for records in split(text.name, text.blocks(), layout.dialect, [*layout.places.values()]):
            yield _table_cells(text.name, layout, records)


def _table_cells(name: str, layout: Layout, records: Records) -> Cells:
    start = records.lines.searchsorted(layout.first_line)
    lines, cells, filled, marked = (values[start:] for values in records[:4])
    columns = {field: it[start:] for field, it in zip(layout.places, records.columns, strict=True)}
    ragged = np.flatnonzero((filled > layout.width) | (cells <= max(layout.places.values())))
    faults = {row: f"it has {cells[row]} fields, not {layout.width}" for row in ragged.tolist()}
    # Files that were joined repeat their header.
    header = layout.header[layout.places["rating"]] if layout.header else None
    return Cells(name, layout.reading, "line", lines, columns, faults, marked, header)


def _netflix_cells(text: Text) -> Iterator[Cells]:
    """A line of `item:` opens a block of `user,rating,date` lines."""
    reading, item = text.kind("the Netflix Prize's blocks"), pa.array([b""])
    for records in split(text.name, text.blocks(), Dialect(","), range(3)):
        user, rating, ts = records.columns
        opens = (records.cells == 1) & np.asarray(pc.ends_with(user, ":"))
        items = pa.concat_arrays(
            [item, pc.binary_replace_slice(user.filter(opens), -1, 2**30, b"")]
        )
        rows, item = np.flatnonzero(~opens), items[-1:]
        columns = {"user": user, "item": items.take(opens.cumsum()), "rating": rating, "ts": ts}
        columns = {field: column.take(rows) for field, column in columns.items()}
        ragged = np.flatnonzero(records.filled[rows] > 3).tolist()
        faults = dict.fromkeys(ragged, "it has more than user, rating and date")
        lines, marked = records.lines[rows], records.marked[rows]
        yield Cells(text.name, reading, "line", lines, columns, faults, marked)
