"""Ratings, re-ratings, repeats, deletes and junk, over a fixed set of users and items."""

import json
import random
import time
from itertools import count

import msgspec

from streamer.ingest.samples import generated
from tests.support.data import DELETE, rows_of

PARTITIONS = 4


class Traffic:
    """A user's events keep to one partition, so that their order is known."""

    def __init__(self, broker, pairs, seed):
        events = generated(pairs + pairs // 10, pairs // 40, pairs // 100, seed)
        self.held_out, self._rows = events[pairs:], rows_of(events[:pairs])
        self._broker, self._dice = broker, random.Random(seed)
        self._clock = count(int(time.time() - 3600) * 1000)
        broker.create(PARTITIONS)

    def send(self, size):
        """Returns the (user, item, rating, ts) rows that were sent."""
        rows = [row for _ in range(size) for row in self._next_rows()]
        for partition in range(PARTITIONS):
            own = [row for row in rows if int(row[0]) % PARTITIONS == partition]
            self._broker.send([*map(self._message, own), b"junk"], partition)
        return rows

    def _next_rows(self):
        user, item, rating, _ = self._dice.choice(self._rows)
        luck, ts = self._dice.random(), next(self._clock)
        if luck < 0.0003:
            return [(user, None, DELETE, ts)]
        if luck < 0.02:
            return [(user, item, rating, ts), (user, item, DELETE, ts)]
        if luck < 0.04:
            return [
                (user, item, rating, ts),
                (user, item, 6 - rating, ts - 1),
            ]  # It comes too late.
        if luck < 0.06:
            return [(user, item, 6 - rating, ts), (user, item, rating, ts)]
        return [(user, item, rating, ts)] * (1 + (luck < 0.08))

    def _message(self, row):
        user, item, rating, ts = row
        event = {"user": user, "ts": ts} | ({"item": item} if item else {})
        event |= {"op": "delete"} if rating is DELETE else {"rating": rating}
        return self._dice.choice([json.dumps, msgspec.msgpack.encode])(event)
