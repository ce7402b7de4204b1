"""Cuts the grid into blocks that fit a worker, and hands out blocks that are independent."""

import threading
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamer.ratings import Array, Grid, Layer, Side, as_bytes, balanced_cuts


class Limits(NamedTuple):
    ratings: int
    """The most in one block."""
    segment_rows: int
    """The most users, and the most items, in one block."""
    parts: int
    """The fewest ranges to cut each side into, if it has that many rows."""


class _Span(NamedTuple):
    layer: Layer
    start: int
    stop: int
    has_other_items: bool


@dataclass(frozen=True, eq=False)
class Block:
    """Ratings of these users for these items. If they are too many, several blocks share them."""

    users: range
    items: range
    spans: list[_Span]

    @property
    def most_ratings(self) -> int:
        return sum(span.stop - span.start for span in self.spans)

    def copy_to(self, buffer: Array) -> Array:
        """Gather the block's ratings at the start of a buffer, and return that part of it."""
        size = 0
        for layer, start, stop, has_other_items in self.spans:
            ratings = layer.visible(start, stop)
            if has_other_items:
                items = ratings["item"]
                ratings = ratings.compress((self.items.start <= items) & (items < self.items.stop))
            as_bytes(buffer[size : size + len(ratings)])[:] = as_bytes(ratings)
            size += len(ratings)
        return buffer[:size]


def cut_blocks(grid: Grid, limits: Limits) -> list[Block]:
    """Blocks that hold every rating of the grid once."""
    user_counts, item_counts = grid.counts
    if not grid.size:
        return []
    # Whole stored columns can be copied as they lie, so they are used if there are enough.
    cuts = grid.cuts[balanced_cuts(np.add.reduceat(item_counts, grid.cuts), limits.parts)]
    if len(cuts) < limits.parts:
        cuts = balanced_cuts(item_counts, limits.parts)
    columns = _ranges(cuts, len(item_counts), limits.segment_rows)
    parts = max(limits.parts, -(-grid.size * 5 // (4 * len(columns) * limits.ratings)))
    rows = _ranges(balanced_cuts(user_counts, parts), len(user_counts), limits.segment_rows)
    return [
        Block(users, items, spans)
        for users in rows
        for items in columns
        for spans in _loads(_spans(grid, users, items), limits.ratings)
    ]


def _ranges(cuts: Array, rows: int, widest: int) -> list[range]:
    ranges = []
    for start, stop in pairwise([*cuts.tolist(), rows]):
        pieces = -(-(stop - start) // widest)
        edges = [start + (stop - start) * piece // pieces for piece in range(pieces)]
        ranges += [range(*pair) for pair in pairwise([*edges, stop])]
    return ranges


def _spans(grid: Grid, users: range, items: range) -> Iterator[_Span]:
    edges = [*grid.cuts.tolist(), len(grid.counts[Side.ITEM])]
    columns = [
        (column, first < items.start or items.stop < last)
        for column, (first, last) in enumerate(pairwise(edges))
        if first < items.stop and items.start < last
    ]
    for band in grid.bands:
        if band.first_user < users.stop and users.start < band.last_user:
            for layer in band.layers:
                for column, has_other_items in columns:
                    start, stop = layer.offsets[column : column + 2].tolist()
                    start = bisect_left(layer.ratings["user"], users.start, start, stop)
                    stop = bisect_left(layer.ratings["user"], users.stop, start, stop)
                    yield _Span(layer, start, stop, has_other_items)


def _loads(spans: Iterator[_Span], most: int) -> Iterator[list[_Span]]:
    """The spans in groups of at most this many ratings, split where need be."""
    load, room = [], most
    for span in spans:
        while span.start < span.stop:
            taken = min(span.stop - span.start, room)
            load.append(span._replace(stop=span.start + taken))
            span, room = span._replace(start=span.start + taken), room - taken
            if not room:
                yield load
                load, room = [], most
    if load:
        yield load


class BlockScheduler:
    """Hands out an epoch's blocks in random order, never two at once that share users or items."""

    def __init__(self, blocks: list[Block], seed: int) -> None:
        order = np.random.default_rng(seed).permutation(len(blocks))
        self._waiting: list[Block] = [blocks[at] for at in order]
        self._running: dict[Block, object] = {}
        self._changed = threading.Condition()

    def take(self, wait: bool, queue: object = None) -> Block | None:
        """A block that is free to run. None if none is left or, without `wait`, none is free.

        Blocks taken with the same `queue` run one after another on the same rows, so they need
        not be independent of each other.
        """
        with self._changed:
            while self._waiting:
                others = [it for it, own in self._running.items() if not queue or own is not queue]
                users, items = {it.users for it in others}, {it.items for it in others}
                for at in reversed(range(len(self._waiting))):
                    block = self._waiting[at]
                    if block.users not in users and block.items not in items:
                        self._running[self._waiting.pop(at)] = queue
                        return block
                if not wait:
                    break
                self._changed.wait()
            return None

    def finish(self, block: Block) -> None:
        with self._changed:
            del self._running[block]
            self._changed.notify_all()

    def abandon(self) -> None:
        """Hand out no more."""
        with self._changed:
            self._waiting.clear()
            self._changed.notify_all()
