"""What a query may see of a model."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from streamer.engine.interface import Engine
from streamer.engine.rule import Rule
from streamer.events import Ids
from streamer.ratings import Array, Side


class Found(NamedTuple):
    rows: Array
    """-1 for an unknown id."""
    values: Array
    """The engine's rows, and zeros for an unknown id."""


class View(ABC):
    """Nothing here changes the model."""

    engine: Engine
    rule: Rule

    @abstractmethod
    def find(self, side: Side, ids: Ids) -> Array:
        """Each id's row, or -1."""

    def read(self, side: Side, ids: Ids) -> Found:
        rows = self.find(side, ids)
        known = rows >= 0
        if known.all():
            return Found(rows, self.engine.read(side, rows))
        values = np.zeros(len(rows), self.engine.shape.dtype)
        values[known] = self.engine.read(side, rows[known])
        return Found(rows, values)

    @abstractmethod
    def item_counts(self) -> Array:
        """How many ratings each item row has. One with none is never offered."""

    @abstractmethod
    def item_ids(self, rows: Array) -> list[str]: ...

    @abstractmethod
    def rated(self, user: int) -> Array:
        """The item rows that this user row has rated."""
