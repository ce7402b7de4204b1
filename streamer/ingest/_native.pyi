from typing import TypeAlias

_Text: TypeAlias = tuple[bytes, bytes]  # Arrow's int32 offsets, and UTF-8.

# Returns the indices of the messages it declined; then, of the others, their int64 indices, users,
# items, float64 ratings and int64 times.
def plain_ratings(
    payloads: list[bytes | None], longest_id: int, no_time: int, /
) -> tuple[list[int], bytes, _Text, _Text, bytes, bytes]: ...
