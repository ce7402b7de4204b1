import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from streamer.events import Events
from streamer.ratings import Side
from streamer.store.ids import IdIndex
from tests.support.data import DELETE, events_of

TRICKY = ["196", "0196", "+196", "196.0", " 196", "0", "-0", "00", "-", "-5", str(2**63), "é"]
ids = st.sampled_from(TRICKY) | st.integers(-(2**64), 2**64).map(str) | st.text(min_size=1)


def test_integers_and_their_text_are_one_id():
    index, numbers = IdIndex(), [196, 0, -5, 2**63 - 1, -(2**63)]
    index.resolve(Events(pa.array(numbers), pa.array(numbers), np.ones(5, "f4"), np.ones(5, "i8")))
    assert index.find(Side.USER, pa.array(map(str, numbers))).tolist() == [0, 1, 2, 3, 4]
    assert index.find(Side.USER, pa.array(["0196", "-0", "196.0"])).tolist() == [-1, -1, -1]


@given(st.lists(st.tuples(ids, st.booleans()), min_size=1, max_size=300), st.integers(0, 5))
def test_the_index_agrees_with_a_dictionary(steps, skip):
    steps = [(f"u{number}", False) for number in range(40)] + steps
    steps += [(f"u{number}", True) for number in range(0, 40, 3)]
    rows = [(user, None, DELETE, 0) if gone else (user, "i", 1, 0) for user, gone in steps]
    expected, rows_made = {}, 0
    for user, gone in steps[skip:]:
        if gone:
            expected.pop(user, None)
        elif user not in expected:
            expected[user], rows_made = rows_made, rows_made + 1

    index = IdIndex()
    index.resolve(events_of(*rows)[skip:])
    users = [user for user, _ in steps]
    assert index.find(Side.USER, pa.array(users)).tolist() == [expected.get(u, -1) for u in users]
    assert index.count(Side.USER) == len(expected)


def test_a_deleted_row_is_reused_only_once_released():
    index = IdIndex()
    index.resolve(events_of(("a", "i", 1, 0), ("a", None, DELETE, 0), ("b", "i", 1, 0)))
    index.release(Side.USER, np.array([0], np.int32))
    index.resolve(events_of(("c", "i", 1, 0)))
    assert index.find(Side.USER, pa.array(["a", "b", "c"])).tolist() == [-1, 1, 0]
