"""MF Streamer learns a matrix-factorisation recommender from a stream of ratings.

The public interface is what this module exports. The sub-packages may change in any release.
"""

from __future__ import annotations

from streamer.errors import DeliveryError, InputError, StateError, StreamerError

TYPE_CHECKING = False  # Importing `typing` would delay the command's signal set-up.
if TYPE_CHECKING:
    from os import PathLike

    from streamer.model import Model
    from streamer.producer import Producer

__all__ = [
    "DeliveryError",
    "InputError",
    "Model",
    "Producer",
    "StateError",
    "StreamerError",
    "load",
]


def load(path: str | PathLike[str]) -> Model:
    """Read a snapshot, given its directory, a `latest` link or the state directory above them."""
    from streamer.model import Model

    return Model(path)


def __getattr__(name: str) -> object:
    if name == "Model":
        from streamer.model import Model

        return Model
    if name == "Producer":
        from streamer.producer import Producer

        return Producer
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
