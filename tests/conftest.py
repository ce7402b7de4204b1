import os

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from streamer.ingest.samples import movielens

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _no_settings_from_the_shell(monkeypatch):
    for name in list(os.environ):
        if name.startswith("STREAMER_"):
            monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def real_ratings():
    """100,004 MovieLens ratings, in time order."""
    return movielens().events


@pytest.fixture(scope="session")
def real_split(real_ratings):
    """A random 80% of them to learn from, and the rest."""
    order = np.random.default_rng(0).permutation(len(real_ratings))
    cut = len(order) * 4 // 5
    return real_ratings.take(order[:cut]), real_ratings.take(order[cut:])
