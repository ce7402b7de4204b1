"""A snapshot, loaded for predictions. `streamer.load` returns one."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray
from safetensors.numpy import load_file

from streamer.errors import InputError, quoted
from streamer.events import Id, Ids, id_text
from streamer.ratings import Array, Side
from streamer.store import manifest as files
from streamer.store.ids import IdIndex

_SIMILARITY_PRIOR = 10  # An item with this many ratings has its similarity halved.


class Scored(NamedTuple):
    item: str
    score: float


class Model:
    """Answers from one snapshot, held in memory. Safe to share between threads.

    An id is text: 196, 196.0 and "196" are the same one.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        snapshot = files.find_snapshot(Path(path))
        self._manifest = files.read_manifest(snapshot)
        for name in files.DATA_FILES:
            files.check_file(snapshot, self._manifest, name)
        tensors = load_file(snapshot / files.MODEL)
        self._factors = [tensors[f"{side.field}_factors"] for side in Side]
        self._biases = [tensors[f"{side.field}_bias"] for side in Side]
        self._rated = load_file(snapshot / files.RATED)
        users, items = (pq.read_table(snapshot / name) for name in files.ID_FILES)
        self._index = IdIndex([users["id"].chunks, items["id"].chunks])
        self._item_ids = items["id"]
        self._item_counts = items["ratings"].to_numpy()

    def __repr__(self) -> str:
        about = self._manifest
        return f"<Model of {about.users:,} users and {about.items:,} items, {about.created}>"

    def predict(self, users: Id | Iterable[Id], items: Id | Iterable[Id]) -> NDArray[np.float32]:
        """The rating expected of each pair. A single id on either side is paired with all of the
        other. The terms of an unknown id are zero."""
        user_rows, item_rows = self._rows(Side.USER, users), self._rows(Side.ITEM, items)
        if len(user_rows) != len(item_rows) and 1 not in (len(user_rows), len(item_rows)):
            raise InputError(
                f"{len(user_rows)} users and {len(item_rows)} items do not pair up. "
                "Pass as many of each, or one of either."
            )
        user_rows, item_rows = np.broadcast_arrays(user_rows, item_rows)
        scores = np.full(len(user_rows), self._manifest.mean, np.float32)
        for biases, rows in zip(self._biases, (user_rows, item_rows), strict=True):
            scores[rows >= 0] += biases[rows[rows >= 0]]
        known = np.flatnonzero((user_rows >= 0) & (item_rows >= 0))
        p, q = self._factors
        for part in np.array_split(known, len(known) // 8192 + 1):
            scores[part] += np.einsum("ij,ij->i", p[user_rows[part]], q[item_rows[part]])
        return self._clipped(scores)

    def recommend(self, user: Id, n: int = 10) -> list[Scored]:
        """The n items with the highest predictions that the user has not rated, best first.

        An unknown user gets the items that everyone rates best.
        """
        (row,) = self._rows(Side.USER, user)
        scores = self._biases[Side.ITEM] + np.float32(self._manifest.mean)
        allowed = self._item_counts > 0
        if row >= 0:
            p, q = self._factors
            scores += self._biases[Side.USER][row] + q @ p[row]
            start, stop = self._rated["offsets"][row : row + 2]
            allowed[self._rated["items"][start:stop]] = False
        best = _best(scores, allowed, n)
        return self._scored(best, self._clipped(scores[best]))

    def similar(self, item: Id, n: int = 10) -> list[Scored]:
        """The n items whose factors point most nearly the same way, or none for an unknown item.

        The score is the cosine, shrunk towards zero for an item with few ratings.
        """
        (row,) = self._rows(Side.ITEM, item)
        if row < 0:
            return []
        q, counts = self._factors[Side.ITEM], self._item_counts
        lengths = np.sqrt(np.einsum("ij,ij->i", q, q)).clip(1e-12)
        scores = q @ q[row] / (lengths * lengths[row]) * (counts / (counts + _SIMILARITY_PRIOR))
        allowed = counts > 0
        allowed[row] = False
        best = _best(scores, allowed, n)
        return self._scored(best, scores[best])

    def _rows(self, side: Side, ids: Id | Iterable[Id]) -> Array:
        many = isinstance(ids, Iterable) and not isinstance(ids, str | bytes)
        return self._index.find(side, _id_column(ids if many else [ids]))  # type: ignore[arg-type]

    def _clipped(self, scores: Array) -> NDArray[np.float32]:
        return scores.clip(self._manifest.rating_min, self._manifest.rating_max)

    def _scored(self, rows: Array, scores: Array) -> list[Scored]:
        return list(map(Scored, self._item_ids.take(rows).to_pylist(), scores.tolist()))


def _id_column(ids: Iterable[object]) -> Ids:
    if isinstance(ids, np.ndarray) and ids.ndim == 1 and ids.dtype.kind == "i":
        return pa.array(ids, pa.int64())
    texts = []
    for value in ids.to_pylist() if hasattr(ids, "to_pylist") else ids:
        texts.append(id_text(value))
        if texts[-1] is None:
            raise InputError(f"{quoted(value)} is not an id. An id is text or a whole number.")
    return pa.array(texts, pa.string())


def _best(scores: Array, allowed: Array, n: int) -> Array:
    if n < 0:
        raise InputError(f"n is {n}, and cannot be negative.")
    rows = np.flatnonzero(allowed)
    if n < len(rows):
        rows = np.sort(rows[np.argpartition(-scores[rows], n)[:n]])
    return rows[np.argsort(-scores[rows], kind="stable")]
