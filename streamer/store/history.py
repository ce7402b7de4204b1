"""History: the rating grid and its ids. Records are folded in, and a manifest names the files."""

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import TypeVar

import msgspec
import numpy as np

from streamer.ratings import EVENT, Array, Band, Grid, Side, as_bytes, balanced_cuts
from streamer.store import _native, frames
from streamer.store.disk import Disk
from streamer.store.layers import Arrivals, Stack, StoredLayer, by_band
from streamer.store.pages import Page, changed_pages
from streamer.store.records import Progress, Record

Stored = TypeVar("Stored", StoredLayer, Page)

BAND_RATINGS = 1 << 20  # A band is split at twice this, which bounds the memory of any step.
_COLUMN_ITEMS = 2048  # About as many rows as stay in a core's own cache.
_LEAST_COLUMNS, _MOST_COLUMNS = 8, 256
_NO_USER = np.iinfo(np.int32).max


class Totals(msgspec.Struct, frozen=True):
    progress: Progress = Progress()
    ratings: int = 0
    ids: tuple[int, int] = (0, 0)


class _Manifest(msgspec.Struct, tag="history"):
    totals: Totals = Totals()
    cuts: list[int] = msgspec.field(default_factory=lambda: [0])
    bands: list[tuple[int, list[str]]] = msgspec.field(default_factory=lambda: [(0, [])])
    pages: tuple[list[str], list[str]] = msgspec.field(default_factory=lambda: ([], []))


@dataclass(frozen=True)
class Contents:
    """History as one manifest describes it. It stays readable after its files are replaced."""

    progress: Progress
    cuts: Array
    stacks: tuple[Stack, ...]
    pages: tuple[tuple[Page, ...], ...]
    counts: tuple[Array, Array]

    @property
    def size(self) -> int:
        return int(self.counts[Side.ITEM].sum())

    @cached_property
    def grid(self) -> Grid:
        """Always the same object, by which an engine can tell that nothing has changed."""
        firsts = [stack.first_user for stack in self.stacks]
        ends = [*firsts[1:], len(self.counts[Side.USER])]
        bands = map(Band, firsts, ends, (stack.for_replay for stack in self.stacks))
        return Grid(tuple(bands), self.cuts, self.counts)


class History:
    """For one thread at a time, but any thread may use the `contents` it finds."""

    def __init__(self, directory: Path, disk: Disk, workers: int) -> None:
        self._directory, self._disk, self._workers = directory, disk, workers
        disk.make_directory(directory)
        self.contents = _read_contents(directory)
        if not (directory / "manifest").exists():
            self._commit(self.contents)  # From here on, a missing manifest is damage.
        self._remove_unlisted()
        taken = [int(path.stem) for path in directory.glob("[0-9]*.*")]
        self._numbers = count(max(taken, default=0) + 1)
        # A crash may have stopped a change of columns halfway, and the threads may be more now.
        cuts = self._rearrange(self.contents.counts, [np.empty(0, np.int32)] * 2)
        self.contents = replace(self.contents, cuts=cuts)

    def fold(self, records: Sequence[Record]) -> None:
        """Add the records that follow `contents.progress`.

        Each commit leaves a whole history. Those before the last only rearrange it or carry out
        deletes, so folding the same records again after a crash gives the same result.
        """
        changes = [[record.changes[side] for record in records] for side in Side]
        removed = [np.concatenate([change.removed for change in side]) for side in changes]
        batches = [_without_rows(record.events, removed) for record in records]
        rows = [
            max(len(counts), *(int(change.added.max(initial=-1)) + 1 for change in side))
            for counts, side in zip(self.contents.counts, changes, strict=True)
        ]

        expected = _grown(self.contents.counts, rows)
        for events in batches:
            _native.tally_events(as_bytes(events), 1, *expected)
        cuts = self._rearrange(expected, removed)

        contents = self._with_layers(batches, rows, cuts)
        pages = [dict(enumerate(side)) for side in contents.pages]
        for side in Side:
            for number, page in changed_pages(contents.pages[side], changes[side]):
                pages[side][number] = self._save(page)
        progress = contents.progress
        for record in records:
            progress = progress.after(record)
        self._commit(
            replace(contents, progress=progress, pages=tuple(tuple(p.values()) for p in pages))
        )

    def compact(self) -> None:
        """Merge small layers, a band to a commit, so that the disk never holds history twice."""
        for index, stack in enumerate(self.contents.stacks):
            if (keep := stack.settled_layers()) < len(stack.layers):
                layers = (*stack.layers[:keep], self._save(stack.merged(keep)))
                self._commit(_with_stacks(self.contents, index, [replace(stack, layers=layers)]))

    def _rearrange(self, expected: tuple[Array, Array], removed: list[Array]) -> Array:
        """Rewrite each band that is too large, has old column cuts or holds a deleted row.

        Returns the cuts. They may name rows that are yet to be folded, so no commit here has them.
        """
        cuts = _column_cuts(self.contents.cuts, expected[Side.ITEM], self._workers)
        last_user = _NO_USER
        for index, stack in reversed(list(enumerate(self.contents.stacks))):
            weights = expected[Side.USER][stack.first_user : last_user]
            firsts = stack.first_user + balanced_cuts(weights, int(weights.sum()) // BAND_RATINGS)
            outdated = any(not np.array_equal(layer.cuts, cuts) for layer in stack.layers)
            if len(firsts) > 1 or outdated or _holds_any(stack, last_user, removed):
                self._rewrite(index, firsts, cuts, removed)
            last_user = stack.first_user
        return cuts

    def _rewrite(self, index: int, firsts: Array, cuts: Array, removed: list[Array]) -> None:
        stack = self.contents.stacks[index]
        counts = _grown(self.contents.counts)
        before = stack.merged().events() if stack.layers else np.empty(0, EVENT)
        after = _without_rows(before, removed)
        _native.tally_events(as_bytes(before), -1, *counts)
        _native.tally_events(as_bytes(after), 1, *counts)
        stacks = []
        for first, own in zip(firsts.tolist(), by_band([after], firsts, cuts), strict=True):
            layers = [StoredLayer.arrange([own], cuts).placed(0, [])] if len(own.events) else []
            stacks.append(Stack(first, tuple(map(self._save, layers))))
        self._commit(replace(_with_stacks(self.contents, index, stacks), counts=counts))

    def _with_layers(self, batches: list[Array], rows: list[int], cuts: Array) -> Contents:
        """The contents with a layer of these events on each band. Nothing is committed."""
        contents = self.contents
        counts, counting = _grown(contents.counts, rows), threading.Lock()

        def stacked(stack: Stack, *own: Arrivals) -> Stack:
            layer, overridden = stack.addition(own, cuts)
            with counting:
                _native.tally_ratings(as_bytes(layer.ratings), 1, *counts)
                _native.tally_ratings(as_bytes(overridden), -1, *counts)
            return (
                replace(stack, layers=(*stack.layers, self._save(layer))) if len(layer) else stack
            )

        firsts = np.array([stack.first_user for stack in contents.stacks], np.int32)
        # More threads than cores, as some are waiting for the disk. A small fold keeps to one, and
        # leaves the other cores to live events.
        threads = min(self._workers + 2, sum(map(len, batches)) // BAND_RATINGS // 4 + 1)
        with ThreadPoolExecutor(threads, "fold") as pool:
            shares = pool.map(lambda it: by_band(it, firsts, cuts), _shares(batches, threads))
            stacks = tuple(pool.map(stacked, contents.stacks, *shares))
        return replace(contents, cuts=cuts, stacks=stacks, counts=counts)

    def _save(self, part: Stored) -> Stored:
        """Write a new file, and return its mapped twin, which takes no memory of its own."""
        kind = "ids" if isinstance(part, Page) else "layer"
        path = self._directory / f"{next(self._numbers):012d}.{kind}"
        self._disk.create(path, part.encode())
        return part.read(path)

    def _commit(self, contents: Contents) -> None:
        users, items = ([page.name for page in side] for side in contents.pages)
        bands = [(s.first_user, [layer.name for layer in s.layers]) for s in contents.stacks]
        user_ids, item_ids = (sum(page.used for page in side) for side in contents.pages)
        totals = Totals(contents.progress, contents.size, (user_ids, item_ids))
        manifest = _Manifest(totals, contents.cuts.tolist(), bands, (users, items))
        self._disk.sync(self._directory)  # New files' names must be safe before one is listed.
        self._disk.replace(self._directory / "manifest", frames.encode(manifest))
        self.contents = contents
        self._remove_unlisted()

    def _remove_unlisted(self) -> None:
        listed = {layer.name for stack in self.contents.stacks for layer in stack.layers}
        listed |= {page.name for side in self.contents.pages for page in side}
        for path in self._directory.iterdir():
            if path.suffix in (".layer", ".ids") and path.name not in listed:
                self._disk.remove(path)


def stored_totals(directory: Path) -> Totals:
    return _read_manifest(directory).totals


def _read_manifest(directory: Path) -> _Manifest:
    path = directory / "manifest"
    if not path.exists() and not any(directory.glob("[0-9]*.*")):
        return _Manifest()
    return frames.FrameFile(path).frame(_Manifest).header


def _read_contents(directory: Path) -> Contents:
    manifest = _read_manifest(directory)
    pages = tuple(tuple(Page.read(directory / name) for name in side) for side in manifest.pages)
    users, items = (np.zeros(sum(len(page.ids) for page in side), np.int32) for side in pages)
    stacks = tuple(
        Stack(first, tuple(StoredLayer.read(directory / name) for name in names))
        for first, names in manifest.bands
    )
    for stack in stacks:
        for layer in stack.for_replay:
            _native.tally_ratings(as_bytes(layer.visible()), 1, users, items)
    cuts = np.array(manifest.cuts, np.int32)
    return Contents(manifest.totals.progress, cuts, stacks, pages, (users, items))


def _column_cuts(current: Array, counts: Array, workers: int) -> Array:
    """Columns of about equal work, two or more to a worker. Changing them rewrites all history,
    so the current ones stay until their heaviest is twice what it need be."""
    if not len(counts):
        return current
    columns = min(max(2 * workers, len(counts) // _COLUMN_ITEMS, _LEAST_COLUMNS), _MOST_COLUMNS)
    # Rows weigh something too: a column of many rare items would not stay in the cache.
    weights = counts + counts.mean() / 2 + 1
    fresh = balanced_cuts(weights, columns)
    heaviest, best = (np.add.reduceat(weights, cuts).max() for cuts in (current, fresh))
    return fresh if heaviest > 2 * best else current


def _holds_any(stack: Stack, last_user: int, removed: list[Array]) -> bool:
    users, items = removed
    if ((stack.first_user <= users) & (users < last_user)).any():
        return True
    return len(items) > 0 and any(np.isin(it.ratings["item"], items).any() for it in stack.layers)


def _without_rows(events: Array, removed: list[Array]) -> Array:
    for side, rows in zip(Side, removed, strict=True):
        if len(rows):
            events = events.compress(~np.isin(events[side.field], rows))
    return events


def _shares(batches: list[Array], parts: int) -> list[list[Array]]:
    size = -(-len(batches) // parts)
    return [batches[start : start + size] for start in range(0, len(batches), size)]


def _grown(counts: tuple[Array, Array], rows: Sequence[int] = (0, 0)) -> tuple[Array, Array]:
    """A copy of the counts, with room for at least this many rows."""
    users, items = (np.pad(c, (0, max(n - len(c), 0))) for c, n in zip(counts, rows, strict=True))
    return users, items


def _with_stacks(contents: Contents, index: int, stacks: list[Stack]) -> Contents:
    old = contents.stacks
    return replace(contents, stacks=(*old[:index], *stacks, *old[index + 1 :]))
