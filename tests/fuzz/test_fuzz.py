import random
from pathlib import Path

import pytest

from tests.fuzz.targets import TARGETS

FOUND = sorted(Path(__file__).with_name("found").glob("*-*"))


@pytest.mark.parametrize("path", FOUND, ids=lambda path: path.name[:24])
def test_what_once_crashed_no_longer_does(path):
    target, _ = TARGETS[path.name.partition("-")[0]]
    target(path.read_bytes())


@pytest.mark.parametrize(("name", "runs"), [("messages", 2000), ("files", 400), ("stored", 40)])
def test_slightly_changed_input_crashes_nothing(name, runs):
    (target, make_seeds), dice = TARGETS[name], random.Random(0)
    seeds = make_seeds()
    for _ in range(runs):
        data = bytearray(dice.choice(seeds))
        data[dice.randrange(len(data))] = dice.randrange(256)
        target(bytes(data))
