"""The journal: every record, appended in order, until history and the checkpoints have it."""

import logging
import threading
from pathlib import Path

import msgspec
import numpy as np

from streamer.errors import StateError
from streamer.events import Offsets
from streamer.ratings import EVENT
from streamer.store import frames
from streamer.store.disk import Disk
from streamer.store.frames import DamageError, Frame, FrameFile
from streamer.store.ids import RowChanges, text_arrays, text_column
from streamer.store.records import Record

log = logging.getLogger(__name__)


class _Header(msgspec.Struct, tag="record"):
    position: int
    accepted: int
    offsets: Offsets | None
    synced: int
    """The last position known to be on disk when this record was written."""


class Journal:
    """Segment files, each named for its first record. One thread appends; any may do the rest."""

    def __init__(self, directory: Path, disk: Disk) -> None:
        self._directory, self._disk = directory, disk
        self._lock = threading.Lock()
        self._syncing = threading.Lock()
        self._segment: Path | None = None
        self._unsynced: dict[Path, None] = {}  # An ordered set.
        self._written = self._synced = 0

    def recover(self, folded: int) -> list[Record]:
        """Every record there is, once the torn end that a crash may leave is cut off."""
        self._disk.make_directory(self._directory)
        records, torn = read_journal(self._directory, folded)
        for path, size in torn:
            log.warning("%s ends in an unfinished write; Kafka will supply it again.", path)
            self._disk.truncate(path, size)
        for path in _segments(self._directory):
            if path.stat().st_size:
                self._disk.sync(path)  # A killed process leaves writes that no sync has covered.
            else:
                self._disk.remove(path)
        self._disk.sync(self._directory)
        self._written = self._synced = records[-1].position if records else 0
        return records

    def append(self, record: Record) -> None:
        header = _Header(record.position, record.accepted, record.offsets, self._synced)
        arrays = [record.events]
        for added, ids, removed in record.changes:
            arrays += [added, *text_arrays(ids), removed]
        chunks = frames.encode(header, arrays)
        with self._lock:
            if self._segment is None:
                self._segment = self._directory / f"{record.position:016d}.log"
                self._unsynced[self._directory] = None
            self._disk.append(self._segment, chunks)
            self._unsynced[self._segment] = None
            self._written = record.position

    def sync(self) -> None:
        """Put everything appended so far on disk. Appending goes on meanwhile."""
        with self._syncing:
            with self._lock:
                paths, self._unsynced, position = self._unsynced, {}, self._written
            for path in paths:
                self._disk.sync(path)
            self._synced = position

    def roll(self) -> None:
        """End the segment here, so that it can be deleted whole."""
        with self._lock:
            self._segment = None

    def trim(self, position: int) -> None:
        """Delete the segments that hold nothing after this position."""
        with self._lock:
            paths = _segments(self._directory)
            ends = [int(path.stem) - 1 for path in paths[1:]] + [self._written]
            closed = [path for path in paths if path != self._segment]
        for path, end in zip(closed, ends, strict=False):
            if end <= position:
                self._disk.remove(path)


def read_journal(directory: Path, folded: int) -> tuple[list[Record], list[tuple[Path, int]]]:
    """The whole records, and the size at which each torn segment should end. Changes nothing.

    History holds the records up to position `folded`, so damage to those loses nothing.
    """
    files = [FrameFile(path) for path in _segments(directory)]
    records: list[Record] = []
    for index, file in enumerate(files):
        position = int(file.path.stem)
        try:
            for frame in file.frames(_Header):
                records.append(_record(frame))
                position = frame.header.position + 1
        except DamageError as damage:
            if position <= folded:
                log.error("%s History has what it held.", damage)
                records += map(_record, file.frames_after_damage(_Header, damage.position))
                continue
            _refuse_if_once_synced(damage, position, files[index:])
            later = [(other.path, 0) for other in files[index + 1 :]]
            return records, [(file.path, damage.position), *later]
    return records, []


def _refuse_if_once_synced(damage: DamageError, position: int, files: list[FrameFile]) -> None:
    """A power cut garbles only what was not synced. Anything else is damage to report."""
    for file in files:
        for frame in file.frames_after_damage(_Header, damage.position if file is files[0] else -1):
            if frame.header.synced >= position:
                raise StateError(
                    f"{damage} Restore the directory from a backup, or cut the journal off there "
                    f"to read the rest from Kafka again: truncate -s {damage.position} that file, "
                    "and delete the later ones."
                )


def _segments(directory: Path) -> list[Path]:
    return sorted(directory.glob("[0-9]" * 16 + ".log"))


def _record(frame: Frame[_Header]) -> Record:
    header, (events, *rest) = frame.header, frame.arrays
    users, items = (
        RowChanges(added.view(np.int32), text_column(offsets, text), removed.view(np.int32))
        for added, offsets, text, removed in (rest[:4], rest[4:])
    )
    return Record(
        header.position, header.accepted, header.offsets, events.view(EVENT), (users, items)
    )
