"""Replays on a Ray cluster. Only `driver`, which is a process of its own, imports Ray."""
