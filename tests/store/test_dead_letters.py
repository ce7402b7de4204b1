import json
import time

from hypothesis import given
from hypothesis import strategies as st

from streamer.events import DeadLetter
from streamer.store.dead_letters import NEWER, OLDER, DeadLetterFiles, check_letters
from streamer.store.disk import Disk


def letter(offset, value=b"", age=0):
    origin = {"time": time.time() - age, "topic": "t", "partition": 0, "offset": offset}
    return DeadLetter(**origin, reason="malformed", cause="", rows=[], key=None, value=value)


def offsets(directory):
    paths = [path for path in (directory / OLDER, directory / NEWER) if path.exists()]
    for path in paths:
        check_letters(path)
    return [json.loads(line)["offset"] for it in paths for line in it.read_bytes().splitlines()]


@given(
    st.lists(st.tuples(st.binary(max_size=20), st.integers(0, 5000)), max_size=60),
    st.integers(0, 99),
)
def test_the_newest_letters_are_kept_within_the_size(tmp_path_factory, values, torn):
    directory = tmp_path_factory.mktemp("letters")
    for offset, (piece, times) in enumerate(values):
        DeadLetterFiles(directory, Disk(False), 1 << 16).write([letter(offset, piece * times)])
        assert sum(path.stat().st_size for path in directory.iterdir()) <= 1 << 16
        with (directory / NEWER).open("ab") as file:
            file.write(b"{" * torn)
    DeadLetterFiles(directory, Disk(False), 1 << 16)  # Cuts off the torn end.
    kept = offsets(directory)
    assert kept == list(range(len(values) - len(kept), len(values)))
    assert len(kept) >= min(len(values), 2)


def test_old_letters_go_without_taking_fresh_ones_along(tmp_path):
    files = DeadLetterFiles(tmp_path, Disk(False), 1 << 16)
    files.write([letter(0, age=60)])
    files.expire(100)
    files.write([letter(1)])
    assert offsets(tmp_path) == [0, 1]
    files.expire(50)
    assert offsets(tmp_path) == [1]
