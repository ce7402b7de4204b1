"""The model that is being learned, as one query sees it."""

import time
from functools import cached_property

from streamer.daemon.pipeline import Pipeline
from streamer.events import Ids
from streamer.query.view import Found, View
from streamer.ratings import Array, Side
from streamer.store.present import Present


class LiveView(View):
    """It has every event that was accepted before it was made."""

    def __init__(self, pipeline: Pipeline, now: float | None = None) -> None:
        """`now`, in milliseconds, says how far users' moods have faded."""
        self.engine, self.rule = pipeline.learner.engine, pipeline.learner.rule
        self._pipeline, self._now = pipeline, now or time.time() * 1000

    def find(self, side: Side, ids: Ids) -> Array:
        with self._pipeline.live:
            return self._pipeline.ledger.ids.find(side, ids)

    def read(self, side: Side, ids: Ids) -> Found:
        with self._pipeline.live:  # So that no row changes hands between finding and reading it.
            found = super().read(side, ids)
        if side is Side.USER:
            found.values["bias"] += self.rule.moods(found.values, self._now)
        return found

    def item_counts(self) -> Array:
        return self._present.item_counts()

    def item_ids(self, rows: Array) -> list[str]:
        return list(map(self._present.item_id, rows.tolist()))

    def rated(self, user: int) -> Array:
        return self._present.rated(user)

    @cached_property
    def _present(self) -> Present:
        with self._pipeline.live:
            return self._pipeline.ledger.present()
