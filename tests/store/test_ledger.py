"""The ledger against a plain dictionary, through folds, restarts and failed writes."""

import random
import shutil
import tempfile
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule

from streamer.errors import StateError
from streamer.events import Offsets
from streamer.ingest.samples import generated
from streamer.ratings import Side
from streamer.store import history, pages
from streamer.store.disk import Disk
from streamer.store.ledger import Ledger, read_totals
from tests.support.data import DELETE, events_of

NAMES = "abcdefghijkl"
names, times = st.sampled_from(NAMES), st.integers(0, 4)
ratings = st.tuples(names, names, st.integers(1, 5), times)
pair_deletes = st.tuples(names, names, st.just(DELETE), times)
whole_deletes = st.builds(
    lambda name, user: (name, None, DELETE, 0) if user else (None, name, DELETE, 0),
    names,
    st.booleans(),
)
batches = st.lists(ratings | pair_deletes, min_size=1, max_size=40) | st.lists(
    ratings | whole_deletes, min_size=1, max_size=4
)


class FailingDisk(Disk):
    """Fails once, after a set number of steps."""

    steps_left = None

    def __init__(self):
        super().__init__(durable=False)

    def sync(self, path):
        if self.steps_left is not None:
            self.steps_left -= 1
            if self.steps_left < 0:
                self.steps_left = None
                raise OSError("No space left on device")


def fold(ledger):
    ledger.cut()
    ledger.fold()


def stored(ledger):
    """Each side's counts by id, and the ratings by pair."""
    contents, found = ledger.contents, {}
    users, items = ([id for page in side for id in page.ids.to_pylist()] for side in contents.pages)
    for band in contents.grid.bands:
        for layer in band.layers:
            columns = contents.cuts.searchsorted(layer.ratings["item"], side="right") - 1
            assert (layer.offsets == columns.searchsorted(range(len(contents.cuts) + 1))).all()
            for user, item, rating in layer.visible().tolist():
                assert band.first_user <= user < band.last_user
                assert (users[user], items[item]) not in found
                found[users[user], items[item]] = rating
    sides = zip((users, items), contents.counts, strict=True)
    return [{id: n for id, n in zip(*side, strict=True) if id} for side in sides], found


class LedgerMachine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.patch = pytest.MonkeyPatch()
        self.patch.setattr(history, "BAND_RATINGS", 12)
        self.patch.setattr(pages, "PAGE_ROWS", 4)
        self.directory, self.disk = Path(tempfile.mkdtemp()), FailingDisk()
        self.ledger = Ledger(self.directory, self.disk, 1)
        self.pairs, self.known, self.events = {}, (set(), set()), 0

    @rule(rows=batches)
    def record(self, rows):
        self.ledger.record(events_of(*rows), None)
        self.events += len(rows)
        for user, item, rating, ts in rows:
            if None in (user, item):
                self.pairs = {k: v for k, v in self.pairs.items() if k[0] != user and k[1] != item}
                self.known[0].discard(user)
                self.known[1].discard(item)
                continue
            if rating is not DELETE:
                self.known[0].add(user)
                self.known[1].add(item)
            known = user in self.known[0] and item in self.known[1]
            if known and ts >= self.pairs.get((user, item), (0, 0))[1]:
                self.pairs[user, item] = rating, ts

    @rule(seed=st.integers(0, 1000), size=st.sampled_from([3, 20, 150]))
    def fold_in_ratings_that_collide(self, seed, size):
        pick = random.Random(seed).choice
        values = [1, 2, 3, 4, 5, DELETE]
        self.record([(pick(NAMES), pick(NAMES), pick(values), pick(range(5))) for _ in range(size)])
        self.fold_and_compare()

    @rule()
    def fold_and_compare(self):
        fold(self.ledger)
        self.ledger.release_rows()
        expected = {pair: r for pair, (r, _) in self.pairs.items() if r is not DELETE}
        counts, found = stored(self.ledger)
        assert found == expected
        for side in Side:
            tally = Counter(pair[side] for pair in expected)
            assert counts[side] == {name: tally[name] for name in self.known[side]}
        assert self.ledger.contents.progress.events == self.events

    @rule(steps=st.integers(0, 12), crash=st.booleans())
    def fail_during_a_fold(self, steps, crash):
        self.disk.steps_left = steps
        with suppress(OSError):
            fold(self.ledger)
        self.disk.steps_left = None
        if crash:
            self.restart(trim=False)

    @rule(trim=st.booleans())
    def restart(self, trim):
        if trim:
            self.ledger.journal.roll()
            self.ledger.journal.trim(self.ledger.contents.progress.position)
        totals = read_totals(self.directory)
        assert (totals.progress.events, totals.ids) == (self.events, tuple(map(len, self.known)))
        self.ledger = Ledger(self.directory, self.disk, 1)

    def teardown(self):
        try:
            self.fold_and_compare()
        finally:
            self.patch.undo()
            shutil.rmtree(self.directory)


TestLedgerAgainstADictionary = LedgerMachine.TestCase
TestLedgerAgainstADictionary.settings = settings(max_examples=40, stateful_step_count=30)


def ledger_with_three_records(directory, synced):
    """Returns the journal segment, in which they are all of one size."""
    ledger = Ledger(directory, Disk(), 1)
    for offset in (1, 2, 3):
        ledger.record(
            events_of((f"u{offset}", f"i{offset}", 1, 0)), Offsets("c", "t", "", {0: offset})
        )
        if synced:
            ledger.sync()
    (segment,) = (directory / "journal").iterdir()
    return segment


def test_a_journal_cut_anywhere_keeps_events_and_offsets_together(tmp_path):
    segment = ledger_with_three_records(tmp_path / "whole", synced=True)
    size = segment.stat().st_size
    for cut in range(0, size, 7):
        copy = shutil.copytree(tmp_path / "whole", tmp_path / str(cut))
        (copy / "journal" / segment.name).write_bytes(segment.read_bytes()[:cut])
        ledger = Ledger(copy, Disk(durable=False), 1)
        offset = ledger.progress.partitions(Offsets("c", "t", "", {})).get(0, 0)
        assert ledger.progress.events == offset == cut * 3 // size
        ledger.record(events_of(("later", "i", 1, 0)), None)
        assert read_totals(copy).progress.events == offset + 1


@pytest.mark.parametrize("synced", [False, True])
def test_a_garbled_record_is_dropped_only_if_it_was_never_synced(tmp_path, synced):
    segment = ledger_with_three_records(tmp_path, synced)
    damaged = bytearray(segment.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    segment.write_bytes(damaged)
    if synced:
        with pytest.raises(
            StateError, match=f"{segment.name} is damaged at byte {len(damaged) // 3}"
        ):
            Ledger(tmp_path, Disk(), 1)
        assert segment.read_bytes() == damaged
    else:
        assert Ledger(tmp_path, Disk(), 1).progress.events == 1


def test_damage_to_records_that_history_holds_stops_nothing(tmp_path):
    segment = ledger_with_three_records(tmp_path, synced=True)
    Ledger(tmp_path, Disk(), 1)
    segment.write_bytes(b"x" + segment.read_bytes()[1:])
    ledger = Ledger(tmp_path, Disk(), 1)
    assert (ledger.progress.events, ledger.take_tail(0)) == (3, None)


def test_a_missing_manifest_is_not_taken_for_empty_history(tmp_path):
    ledger_with_three_records(tmp_path, synced=True)
    Ledger(tmp_path, Disk(), 1)
    (tmp_path / "history" / "manifest").unlink()
    with pytest.raises(StateError, match="manifest is missing"):
        Ledger(tmp_path, Disk(), 1)
    assert list((tmp_path / "history").glob("*.layer"))


def test_offsets_are_kept_for_each_topic_and_dropped_with_it(tmp_path):
    ledger, one = Ledger(tmp_path, Disk(), 1), events_of(("u", "i", 1, 0))
    for topic, partitions in (("a", {0: 5}), ("b", {0: 9}), ("a", {1: 2})):
        ledger.record(one, Offsets("c", topic, "first", partitions))
    reached = Ledger(tmp_path, Disk(), 1).progress.partitions
    assert (
        reached(Offsets("c", "a", "first", {}))
        == reached(Offsets("c", "a", "", {}))
        == {0: 5, 1: 2}
    )
    assert reached(Offsets("c", "a", "made anew", {})) == {}
    assert reached(Offsets("another cluster", "a", "first", {})) == {}


def test_a_small_fold_writes_in_proportion_to_what_is_new(tmp_path):
    class CountingDisk(Disk):
        written = 0

        def create(self, path, chunks):
            super().create(path, chunks)
            self.written += path.stat().st_size

    disk, events = CountingDisk(durable=False), generated(310_000, 2000, 1000)
    ledger = Ledger(tmp_path, disk, 1)
    ledger.record(events[:300_000], None)
    fold(ledger)
    disk.written = 0
    for start in range(300_000, 310_000, 200):
        ledger.record(events[start : start + 200], None)
        fold(ledger)
    assert ledger.contents.size == 310_000
    assert disk.written < 300_000 * 20 / 2  # Fifty folds cost less than half of one rewrite.


def test_columns_stay_balanced_though_early_items_are_the_busy_ones(tmp_path):
    ledger, events = Ledger(tmp_path, Disk(durable=False), 1), generated(100_000, 2000, 3000)
    for start in range(0, len(events), 5000):
        ledger.record(events[start : start + 5000], None)
        fold(ledger)
    contents = ledger.contents
    assert np.add.reduceat(contents.counts[Side.ITEM], contents.cuts).max() < 100_000 * 0.3
