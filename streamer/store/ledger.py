"""The ledger: everything that was accepted, from ids to rows to the journal to history."""

from pathlib import Path

from streamer.errors import StateError
from streamer.events import Events, Offsets
from streamer.ratings import Array, Side
from streamer.store.disk import Disk
from streamer.store.history import Contents, History, Totals, stored_totals
from streamer.store.ids import IdIndex
from streamer.store.journal import Journal, read_journal
from streamer.store.records import Progress, Record

_RECORD_WEIGHT = 100  # What a record costs in memory, in events.


class Ledger:
    """One thread may `record` while another does a `fold`. Other calls must overlap neither."""

    def __init__(self, directory: Path, disk: Disk, workers: int) -> None:
        self.journal = Journal(directory / "journal", disk)
        self._history = History(directory / "history", disk, workers)
        self._recovered = self.journal.recover(self.contents.progress.position)
        if unfolded := _unfolded(directory, self._recovered, self.contents.progress):
            self._history.fold(unfolded)
        self.progress = self.synced = self.contents.progress
        self.ids = IdIndex([page.ids for page in side] for side in self.contents.pages)
        self._pending: list[Record] = []
        self.pending_weight = 0
        self._cut: list[Record] = []
        self._freed: list[tuple[Side, Array]] = []

    @property
    def contents(self) -> Contents:
        """History, as of the last fold."""
        return self._history.contents

    def take_tail(self, position: int) -> list[Record] | None:
        """All the records after a checkpoint's position, or None if the journal lacks some.

        For one call, after opening.
        """
        records, self._recovered = self._recovered, []
        tail = [record for record in records if record.position > position]
        return tail if len(tail) == self.progress.position - position else None

    def record(self, events: Events, offsets: Offsets | None, journalled: bool = True) -> Record:
        """Accept events. Without the journal they are safe only once they are folded."""
        record = Record(self.progress.position + 1, len(events), offsets, *self.ids.resolve(events))
        if journalled:
            self.journal.append(record)
        self._pending.append(record)
        self.pending_weight += len(events) + _RECORD_WEIGHT
        self.progress = self.progress.after(record)
        return record

    def sync(self) -> None:
        """Put what was recorded on disk, and only then move `synced`. Any thread may call this."""
        progress = self.progress
        self.journal.sync()
        self.synced = progress

    def cut(self) -> None:
        """Hand everything recorded so far to the next fold."""
        self._cut += self._pending
        self._pending, self.pending_weight = [], 0

    def fold(self) -> None:
        """Move what was cut into history. If that fails, it stays for the next try."""
        if not self._cut:
            return
        self.journal.sync()  # History must never be ahead of the journal.
        try:
            self._history.fold(self._cut)
        finally:
            if self.contents.progress.position == self._cut[-1].position:
                for record in self._cut:
                    changes = zip(Side, record.changes, strict=True)
                    self._freed += [(side, it.removed) for side, it in changes if len(it.removed)]
                self._cut = []
        self._history.compact()

    def release_rows(self) -> None:
        """Let new ids have the rows whose deletes have been folded."""
        while self._freed:
            self.ids.release(*self._freed.pop())


def read_totals(directory: Path) -> Totals:
    """What a state directory holds, without changing it. `ratings` counts only folded ones."""
    folded = stored_totals(directory / "history")
    progress, ids = folded.progress, list(folded.ids)
    records, _ = read_journal(directory / "journal", progress.position)
    for record in _unfolded(directory, records, progress):
        progress = progress.after(record)
        for side, change in zip(Side, record.changes, strict=True):
            ids[side] += len(change.added) - len(change.removed)
    return Totals(progress, folded.ratings, (ids[Side.USER], ids[Side.ITEM]))


def _unfolded(directory: Path, records: list[Record], folded: Progress) -> list[Record]:
    records = [record for record in records if record.position > folded.position]
    for expected, record in enumerate(records, folded.position + 1):
        if record.position != expected:
            raise StateError(
                f"{directory / 'journal'} lacks records {expected} to {record.position - 1}. "
                "Restore the directory from a backup."
            )
    return records
