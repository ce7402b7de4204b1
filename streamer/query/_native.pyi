from streamer.ratings import Array

# The n best rows and their scores, in order. NaNs are passed over, and a tie goes to the row with
# the higher count. Scores are float32, and counts int32.
def best(scores: Array, counts: Array, n: int, /) -> list[tuple[int, float]]: ...
