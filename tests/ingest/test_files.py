import csv

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamer.errors import InputError
from streamer.ingest import files
from streamer.ingest.files import read_all
from streamer.ingest.values import NO_TIME
from tests.support.data import rows_of

EXPECTED = [("7", "0140445", 4.0, 1700006400000), ("1205640308657491975", "7", 2.5, 1700092800000)]


def read(tmp_path, content):
    (tmp_path / "r.csv").write_bytes(content.encode())
    return rows_of(read_all(tmp_path / "r.csv"))


@pytest.mark.parametrize(
    "content",
    [
        "userId,movieId,rating,timestamp\n7,0140445,4.0,1700006400\n1205640308657491975,7,2.5,1700092800\n",
        "7::0140445::4::1700006400\n1205640308657491975::7::2.5::1700092800",
        "\ufeff7\t0140445\t4\t1700006400\r\n\r\n1205640308657491975\t7\t2.5\t1700092800\r\n",
        'Date;Stars;"Item ID";user\n2023-11-15;4;"0140445";7\n'
        "2023-11-16; 2.5;7;1205640308657491975\n",
    ],
)
def test_usual_layouts_read_alike(tmp_path, content):
    assert read(tmp_path, content) == EXPECTED


@pytest.mark.parametrize(
    ("line", "row"),
    [
        ("user1,item,3", ("user1", "item", 3.0, NO_TIME)),
        ("196.0,01.0,3", ("196", "01.0", 3.0, NO_TIME)),
        ("1,2,3,20231115", ("1", "2", 3.0, 1700006400000)),
    ],
)
def test_cells_that_look_like_something_else_are_read_right(tmp_path, line, row):
    assert read(tmp_path, line) == [row]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("user,item,rating\n", "no ratings"),
        ("movieId,title,genres\n1,Toy Story,Comedy\n", "line 1.*neither a header"),
        ("user,item,rating\n1,2,3\n\n1,2,n/a\n", "line 4: rating 'n/a' is not a number"),
        ("1,2,3\n1,2,nan\n", "line 2: the rating is not a finite number"),
        ("1,2,1700000000,3\n", "line 1: rating 1.7e"),
        ("1,2,3\n,2,3\n", "line 2: the user is empty"),
        ("1,2,3,0\n1,2,3,soon\n", "line 2: ts 'soon'"),
        ("1,2,3\n1,2\n", "line 2: it has more or fewer fields"),
    ],
)
def test_a_bad_file_names_the_line_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_lines_are_counted_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_BLOCK_BYTES", 64)
    with pytest.raises(InputError, match="line 102:"):
        read(tmp_path, "user,item,rating\n" + "1,2,3\n" * 100 + "1,2,x\n")


ids = st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1).filter(
    lambda text: text == text.strip() and not text.endswith(".0")
)


@given(
    st.lists(st.tuples(ids, ids, st.integers(-9, 9), st.integers(10**11, 10**12)), min_size=1),
    st.sampled_from(",;\t|"),
)
def test_whatever_the_csv_module_writes_reads_back(tmp_path_factory, rows, delimiter):
    path = tmp_path_factory.mktemp("csv") / "r.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=delimiter).writerows([("user", "item", "rating", "ts"), *rows])
    assert rows_of(read_all(path)) == rows
