"""Two one-thread Ray actors on two nodes, beside two local threads."""

import os
from statistics import median
from unittest.mock import patch

from tests.support.ray_cluster import RayCluster

EPOCHS = 10


def run(data):
    split, rounds = data.netflix_shaped, []
    arguments = split.train_file, EPOCHS, "--test", split.test_file
    for _ in range(3):
        here = data.train(*arguments)
        cluster = RayCluster(store_bytes=1 << 30)
        try:
            with patch.dict(os.environ, cluster.environment):
                rounds.append((data.train(*arguments, "--ray", cluster.address), here))
        finally:
            cluster.stop()

    ours, theirs = (median(map(rate, reports)) for reports in zip(*rounds, strict=True))
    peer = f"two local threads {theirs / 1e6:.1f} M"
    yield "Replay updates/s on Ray", f"{ours / 1e6:.1f} M", peer, f"{ours / theirs:.2f}×"

    report, here = rounds[-1]
    assert report["ray"]["updates"] == EPOCHS * report["ratings"]
    moved = {kind: size / 1e6 for kind, size in report["ray"]["bytes_moved"].items()}
    each = f"{moved['users'] / EPOCHS:.0f} MB of users, {moved['items'] / EPOCHS:.0f} MB of items"
    first = report["epochs"][0]["seconds"]
    once = f"{moved['ratings']:.0f} MB of ratings, in a first epoch of {first:.1f} s"
    yield "Moved in an epoch", each, "", f"and once {once}"
    errors = [it["epochs"][-1]["test_rmse"] for it in (report, here)]
    yield (
        f"Held-out RMSE after {EPOCHS} epochs on Ray",
        f"{errors[0]:.4f}",
        f"local {errors[1]:.4f}",
        "",
    )


def rate(report):
    return report["ratings"] / median(epoch["seconds"] for epoch in report["epochs"])
