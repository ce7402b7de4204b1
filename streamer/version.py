"""The installed release."""

import importlib.metadata
from functools import cache


@cache
def version() -> str:
    return importlib.metadata.version("mf-streamer")
