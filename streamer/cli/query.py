"""`streamer predict`, `recommend` and `similar`: questions for a snapshot, from the shell."""

import json
import logging
from collections.abc import Sequence
from typing import Annotated

import typer

from streamer import load
from streamer.cli.options import AsJson, Snapshot
from streamer.errors import InputError, printable, quoted

log = logging.getLogger(__name__)

Count = Annotated[int, typer.Option("-n", min=0, metavar="N", help="How many items.")]
Candidates = Annotated[
    list[str] | None,
    typer.Option("--candidate", metavar="ITEM", help="Choose only among these. May be repeated."),
]
Exclude = Annotated[
    list[str] | None, typer.Option(metavar="ITEM", help="Leave this out. May be repeated.")
]
MinRatings = Annotated[
    int, typer.Option(min=0, metavar="N", help="Leave out items with fewer ratings.")
]


def predict(
    snapshot: Snapshot,
    user: Annotated[str, typer.Argument(metavar="USER")],
    items: Annotated[list[str], typer.Argument(metavar="ITEM...")],
    as_json: AsJson = False,
) -> None:
    """Print the rating that a user is expected to give each item."""
    model = load(snapshot)
    scores = list(zip(items, model.predict(user, items).tolist(), strict=True))
    known = model.knows_user(user)
    if not known:
        log.warning("User %s is unknown, so these are not personal.", quoted(user))
    for item in items:
        if not model.knows_item(item):
            log.warning("Item %s is unknown, so its terms are zero.", quoted(item))
    _show(scores, as_json, known_user=known)


def recommend(
    snapshot: Snapshot,
    user: Annotated[str | None, typer.Argument(metavar="[USER]")] = None,
    rated: Annotated[
        list[str] | None,
        typer.Option(metavar="ITEM=RATING", help="A visitor's rating. May be repeated."),
    ] = None,
    n: Count = 10,
    candidates: Candidates = None,
    exclude: Exclude = None,
    min_ratings: MinRatings = 1,
    as_json: AsJson = False,
) -> None:
    """Print the best items that a user, or a visitor with these ratings, has not rated."""
    if (user is None) == (rated is None):
        raise InputError("Pass either a USER or a visitor's --rated ITEM=RATING.")
    ratings, model = dict(map(_rating, rated or [])), load(snapshot)
    if user is None:
        for item in ratings:
            if not model.knows_item(item):
                log.warning("Item %s is unknown, so its rating says nothing.", quoted(item))
        best = model.recommend_to_visitor(
            ratings, n, candidates=candidates, exclude=exclude, min_ratings=min_ratings
        )
    else:
        if not model.knows_user(user):
            log.warning("User %s is unknown, so these are not personal.", quoted(user))
        best = model.recommend(
            user, n, candidates=candidates, exclude=exclude, min_ratings=min_ratings
        )
    _show(best, as_json, known_user=user is not None and model.knows_user(user))


def similar(
    snapshot: Snapshot,
    item: Annotated[str, typer.Argument(metavar="ITEM")],
    n: Count = 10,
    candidates: Candidates = None,
    exclude: Exclude = None,
    min_ratings: MinRatings = 1,
    as_json: AsJson = False,
) -> None:
    """Print the items that are liked by the same people as this one."""
    model = load(snapshot)
    if not model.knows_item(item):
        log.warning("Item %s is unknown, so nothing is like it.", quoted(item))
    best = model.similar(item, n, candidates=candidates, exclude=exclude, min_ratings=min_ratings)
    _show(best, as_json, known_item=model.knows_item(item))


def _rating(text: str) -> tuple[str, float]:
    item, _, rating = text.rpartition("=")
    try:
        return item, float(rating if item else "")
    except ValueError:
        raise InputError(f"--rated is {quoted(text)}, and must be like 42=4.5.") from None


def _show(scores: Sequence[tuple[str, float]], as_json: bool, **known: bool) -> None:
    if as_json:
        items = [{"item": item, "score": score} for item, score in scores]
        print(json.dumps({"items": items} | known))
    else:
        for item, score in scores:
            print(f"{score:.3f}  {printable(item)}")
