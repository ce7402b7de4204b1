"""A snapshot, loaded for predictions. `streamer.load` returns one."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from streamer.errors import InputError
from streamer.events import Id
from streamer.query import answers
from streamer.query.answers import Choice, Scored
from streamer.query.snapshot import SnapshotView
from streamer.ratings import Side
from streamer.settings import Settings

_Item = TypeVar("_Item", bound=Id)


class Model:
    """Answers from one snapshot, held in memory. Safe to share between threads.

    An id is text: 196, 196.0 and "196" are the same one. The methods that rank items keep to
    `candidates`, if given, and leave out `exclude` and any item with fewer than `min_ratings`.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        self._view = SnapshotView(Path(path), Settings().thread_count)

    def __repr__(self) -> str:
        about = self._view.manifest
        return f"<Model of {about.users:,} users and {about.items:,} items, {about.created}>"

    def knows_user(self, user: Id) -> bool:
        return bool(self._view.find(Side.USER, [_one(user)])[0] >= 0)

    def knows_item(self, item: Id) -> bool:
        return bool(self._view.find(Side.ITEM, [_one(item)])[0] >= 0)

    def predict(self, users: Id | Iterable[Id], items: Id | Iterable[Id]) -> NDArray[np.float32]:
        """The rating expected of each pair. A single id on either side is paired with all of the
        other. The terms of an unknown id are zero."""
        return answers.predict(self._view, _ids(users), _ids(items)).ratings

    def recommend(
        self,
        user: Id,
        n: int = 10,
        *,
        candidates: Iterable[Id] | None = None,
        exclude: Iterable[Id] | None = None,
        min_ratings: int = 1,
    ) -> list[Scored]:
        """The n items with the highest predictions that the user has not rated, best first.

        An unknown user gets the items that everyone rates best.
        """
        choice = _choice(n, candidates, exclude, min_ratings)
        return answers.recommend(self._view, _one(user), choice).items

    def recommend_to_visitor(
        self,
        ratings: Mapping[_Item, float],
        n: int = 10,
        *,
        candidates: Iterable[Id] | None = None,
        exclude: Iterable[Id] | None = None,
        min_ratings: int = 1,
    ) -> list[Scored]:
        """As `recommend`, for someone who has given these ratings, by item. Nothing is kept."""
        try:
            given = {_one(item): float(rating) for item, rating in ratings.items()}
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(f"A visitor's ratings must be numbers, by item: {error}") from None
        choice = _choice(n, candidates, exclude, min_ratings)
        return answers.recommend_to_visitor(self._view, given, choice).items

    def similar(
        self,
        item: Id,
        n: int = 10,
        *,
        candidates: Iterable[Id] | None = None,
        exclude: Iterable[Id] | None = None,
        min_ratings: int = 1,
    ) -> list[Scored]:
        """The n items whose factors point most nearly the same way, or none for an unknown item.

        The score is the cosine, shrunk towards zero for an item with few ratings.
        """
        choice = _choice(n, candidates, exclude, min_ratings)
        return answers.similar(self._view, _one(item), choice).items


def _one(id: object) -> str:
    return answers.id_texts([id])[0]


def _ids(ids: Id | Iterable[Id]) -> list[str]:
    ids = ids.item() if isinstance(ids, np.ndarray) and not ids.ndim else ids
    if isinstance(ids, Iterable) and not isinstance(ids, str | bytes):
        return answers.id_texts(ids)
    return [_one(ids)]


def _choice(
    n: int, candidates: Iterable[Id] | None, exclude: Iterable[Id] | None, least: int
) -> Choice:
    if not all(isinstance(it, int | np.integer) and it >= 0 for it in (n, least)):
        raise InputError("n and min_ratings must be whole numbers, and not negative.")
    only, left_out = (None if it is None else _ids(it) for it in (candidates, exclude))
    return Choice(int(n), only, left_out or (), int(least))
