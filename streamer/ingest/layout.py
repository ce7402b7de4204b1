"""Works out how a delimited text file is laid out, from its first line."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

from streamer.errors import InputError, quoted

_NAMES = {
    "user": ("user", "userid", "uid", "customer", "customerid"),
    "item": ("item", "itemid", "iid", "movie", "movieid", "product", "productid"),
    "rating": ("rating", "score", "stars"),
    "ts": ("ts", "timestamp", "time", "date", "datetime"),
}


class Layout(NamedTuple):
    delimiter: str
    has_header: bool
    width: int
    columns: dict[str, int]
    """Where user, item, rating and, if the file has it, ts are."""


def detect_layout(path: Path, line: str) -> Layout:
    delimiter = next((mark for mark in ("\t", "::", ",", ";", "|", " ") if mark in line), ",")
    # Arrow's delimiters are one character, so "::" reads as ":" around an empty column.
    step = len(delimiter)
    cells = next(csv.reader([line], delimiter=delimiter[0]), [])
    names = [re.sub(r"[^a-z0-9]", "", cell.lower()) for cell in cells]
    named = {
        field: names.index(name)
        for field, spellings in _NAMES.items()
        for name in reversed(spellings)
        if name in names
    }
    if named.keys() >= {"user", "item", "rating"}:
        return Layout(delimiter[0], True, len(cells), named)
    if len(cells[::step]) in (3, 4) and _is_number(cells[2 * step]):
        places = dict(zip(_NAMES, range(0, len(cells), step), strict=False))
        return Layout(delimiter[0], False, len(cells), places)
    raise InputError(
        f"{path} line 1: {quoted(line)} is neither a header that names user, item and rating, nor "
        "a row of user, item, rating and an optional time. Save the file as such a CSV."
    )


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
