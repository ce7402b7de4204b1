"""Failures that are the user's to act on. Each message names the thing, cause and way out."""


class StreamerError(Exception):
    """A failure with a known cause. The command prints it without a traceback and exits 1."""


class InputError(StreamerError, ValueError):
    """A bad setting, file or argument. The command exits 2."""


class StateError(StreamerError):
    """A state directory or snapshot that is damaged, in use or from a newer release."""


class DeliveryError(StreamerError):
    """Events that Kafka did not confirm. `events` has each one as the dict of a JSON event."""

    def __init__(self, message: str, events: list[dict[str, object]]) -> None:
        super().__init__(message)
        self.events = events


class DeviceError(StreamerError):
    """A GPU that is missing, too small or has failed."""


def printable(text: str) -> str:
    """A name that cannot break a log line, or move a terminal's cursor."""
    return text if text.isprintable() else repr(text)


def quoted(value: object) -> str:
    """A user's value, made short and safe to put in a message or a log line."""
    text = repr(value[:80] if isinstance(value, str | bytes) else value)
    return text if len(text) <= 60 else f"{text[:57]}..."
