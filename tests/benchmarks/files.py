"""Reading plain CSV, beside Arrow's own reader, which checks nothing."""

import time
from statistics import median

import pyarrow.csv

from streamer.ingest.files import Reader
from streamer.settings import Settings


def run(data):
    path = data.netflix_shaped.train_file
    rounds = [
        (_rate(Reader([path], Settings()).read()), _rate(pyarrow.csv.open_csv(path)))
        for _ in range(3)
    ]
    ours, theirs = map(median, zip(*rounds, strict=True))
    peer = f"Arrow's reader {theirs / 1e6:.1f} M"
    yield "CSV rows/s", f"{ours / 1e6:.1f} M", peer, f"{ours / theirs:.1f}×"


def _rate(blocks):
    started = time.perf_counter()
    return sum(map(len, blocks)) / (time.perf_counter() - started)
