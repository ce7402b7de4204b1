"""The three questions: what rating, which items, and which items like this one."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamer.engine.rule import Rule, fitted_user
from streamer.errors import InputError, quoted
from streamer.events import Ids, id_text
from streamer.query.view import View
from streamer.ratings import Array, Side

_PAIRS_AT_ONCE = 2048  # Intake waits while their rows are read.
_SIMILARITY_PRIOR = 10  # An item with this many ratings has its similarity halved.
_SAMPLED = 32  # One score in this many sets the bar that the best must clear.


class Scored(NamedTuple):
    item: str
    score: float


class Ranking(NamedTuple):
    items: list[Scored]
    known: int
    """How many of the ids that it is for are known to the model."""


class Predictions(NamedTuple):
    ratings: Array
    known_users: Array
    known_items: Array


class Choice(NamedTuple):
    """How many items are wanted, and which may be among them."""

    n: int = 10
    candidates: Ids | None = None
    exclude: Ids | None = None
    min_ratings: int = 1


def id_column(ids: Iterable[object]) -> Ids:
    if isinstance(ids, np.ndarray) and ids.ndim == 1 and ids.dtype.kind == "i":
        return pa.array(ids, pa.int64())
    texts = []
    for value in ids.to_pylist() if hasattr(ids, "to_pylist") else ids:
        texts.append(id_text(value))
        if texts[-1] is None:
            raise InputError(f"{quoted(value)} is not an id. An id is text or a whole number.")
    try:
        return pa.array(texts, pa.string())
    except UnicodeError as error:
        raise InputError(f"An id is not valid Unicode: {error}.") from None


def predict(view: View, users: Ids, items: Ids) -> Predictions:
    """A single id on either side is paired with all of the other."""
    if len(users) != len(items) and 1 not in (len(users), len(items)):
        raise InputError(
            f"{len(users)} users and {len(items)} items do not pair up. "
            "Pass as many of each, or one of either."
        )
    size = len(items) if len(users) == 1 else len(users)
    result = Predictions(np.empty(size, np.float32), np.empty(size, bool), np.empty(size, bool))
    for start in range(0, size, _PAIRS_AT_ONCE):
        part = slice(start, start + _PAIRS_AT_ONCE)
        user, item = (
            view.read(side, ids if len(ids) == 1 else ids[part])
            for side, ids in zip(Side, (users, items), strict=True)
        )
        dots = np.vecdot(*(it.values["factors"].astype(np.float32) for it in (user, item)))
        result.ratings[part] = _as_ratings(
            view.rule, user.values["bias"] + item.values["bias"] + dots
        )
        result.known_users[part], result.known_items[part] = user.rows >= 0, item.rows >= 0
    return result


def recommend(view: View, user: Ids, choice: Choice) -> Ranking:
    """An unknown user's terms are zero, which leaves the items that everyone rates best."""
    (row,), values = view.read(Side.USER, user)
    rated = view.rated(int(row)) if row >= 0 else np.empty(0, np.int32)
    return Ranking(_liked(view, values, rated, choice), int(row >= 0))


def recommend_to_visitor(view: View, items: Ids, ratings: Array, choice: Choice) -> Ranking:
    """For someone with these ratings. An item that is rated twice keeps the later one."""
    if not np.isfinite(ratings).all():
        raise InputError("Every rating must be a finite number.")
    rows, values = view.read(Side.ITEM, items)
    rated, places = np.unique(rows[::-1], return_index=True)
    used = len(rows) - 1 - places[rated >= 0]
    user = fitted_user(view.rule, values[used], ratings[used])
    return Ranking(_liked(view, user, rows[used], choice), len(used))


def similar(view: View, item: Ids, choice: Choice) -> Ranking:
    """By the cosine of the factors, shrunk towards zero for an item with few ratings."""
    own, values = view.read(Side.ITEM, item)
    counts = view.item_counts()
    allowed = _allowed(view, counts, own, choice)
    if own[0] < 0:
        return Ranking([], 0)
    length = max(float(np.linalg.norm(values["factors"].astype(np.float32))), 1e-12)
    weights = np.maximum(counts, 0, dtype=np.float32)
    weights /= (weights + _SIMILARITY_PRIOR) * length
    scores = view.engine.score(values, allowed, by_angle=True) * weights
    rows = _best(scores, counts, choice.n)
    return Ranking(_scored(view, rows, scores[rows]), 1)


def _liked(view: View, user: Array, rated: Array, choice: Choice) -> list[Scored]:
    counts = view.item_counts()
    scores = view.engine.score(user, _allowed(view, counts, rated, choice))
    rows = _best(scores, counts, choice.n)
    return _scored(view, rows, _as_ratings(view.rule, scores[rows] + user["bias"]))


def _allowed(view: View, counts: Array, left_out: Array, choice: Choice) -> Array:
    def within(rows: Array) -> Array:
        return rows.compress((rows >= 0) & (rows < len(counts)))

    for name in ("n", "min_ratings"):
        if (value := getattr(choice, name)) < 0:
            raise InputError(f"{name} is {value}, and cannot be negative.")
    allowed = counts >= max(choice.min_ratings, 1)
    if choice.candidates is not None:
        named = np.zeros_like(allowed)
        named[within(view.find(Side.ITEM, choice.candidates))] = True
        allowed &= named
    if choice.exclude is not None:
        allowed[within(view.find(Side.ITEM, choice.exclude))] = False
    allowed[within(left_out)] = False
    return allowed


def _best(scores: Array, counts: Array, n: int) -> Array:
    """The n best rows that have a score, in order. A tie goes to the item with more ratings."""
    sample = np.fmax(scores[::_SAMPLED], -np.inf)
    bar = np.partition(sample, -n)[-n] if 0 < n <= len(sample) else -np.inf
    near = (scores >= bar).nonzero()[0]
    return near[np.lexsort((-counts[near], -scores[near]))[:n]]


def _as_ratings(rule: Rule, standardised: Array) -> Array:
    ratings = rule.mean + rule.spread * np.where(np.isnan(standardised), 0, standardised)
    return np.minimum(np.maximum(ratings, rule.lowest), rule.highest)


def _scored(view: View, rows: Array, scores: Array) -> list[Scored]:
    return list(map(Scored, view.item_ids(rows), scores.tolist()))
