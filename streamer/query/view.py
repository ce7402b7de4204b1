"""What a query may see of a model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamer.engine.interface import Engine
from streamer.engine.rule import Rule
from streamer.ratings import Array, Side

QUICK_BYTES = 8 << 20
"""Of item rows."""


class Found(NamedTuple):
    rows: Array
    """-1 for an unknown id."""
    values: Array
    """The engine's rows, and zeros for an unknown id."""


class View(ABC):
    """Nothing here changes the model."""

    engine: Engine
    rule: Rule

    @property
    @abstractmethod
    def is_quick(self) -> bool:
        """Whether a query can be expected to take only a millisecond or so."""

    @abstractmethod
    def find(self, side: Side, ids: Sequence[str]) -> Array:
        """Each id's row, or -1."""

    def read(self, side: Side, ids: Sequence[str]) -> Found:
        rows = self.find(side, ids)
        if -1 not in rows.tolist():
            return Found(rows, self.engine.read(side, rows))
        values = np.zeros(len(rows), self.engine.shape.dtype)
        values[rows >= 0] = self.engine.read(side, rows[rows >= 0])
        return Found(rows, values)

    @abstractmethod
    def item_counts(self) -> Array:
        """How many ratings each item row has. One with none is never offered."""

    @abstractmethod
    def item_id(self, row: int) -> str: ...

    @abstractmethod
    def rated(self, user: int) -> Array:
        """The item rows that this user row has rated."""
