"""Fuzzing of the decoders and the stored-file readers: `make fuzz`."""
