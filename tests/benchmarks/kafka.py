"""The daemon as a process: its throughput, its latency and its cost when idle."""

import shutil
import signal
import time
from contextlib import contextmanager, nullcontext

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition

from streamer.ingest.encode import json_lines, packed_batches
from tests.benchmarks.broker import broker_with, filled_broker
from tests.benchmarks.datasets import ON_THE_CPU, in_turns
from tests.benchmarks.peers import river_events_per_second
from tests.support.processes import Daemon, wait_for

LIVE_RATE, LIVE_SECONDS = 20_000, 45


class Rating(msgspec.Struct, gc=False):
    user: int | str
    item: int | str
    rating: float
    ts: int


def run(data):
    events = data.netflix_shaped.train
    singles = json_lines(events[: len(events) // 10]).splitlines()
    with filled_broker(singles) as address:
        ours, theirs = in_turns(
            lambda: intake_rate(data, address, len(singles)),
            lambda: decode_rate(address, len(singles)),
        )
    yield (
        "Single JSON events/s",
        f"{ours / 1e3:.0f} k",
        f"consuming and decoding {theirs / 1e3:.0f} k",
        f"{ours / theirs:.2f}×",
    )

    with filled_broker(list(packed_batches(events))) as address:
        ours, theirs = in_turns(
            lambda: intake_rate(data, address, len(events)),
            lambda: river_events_per_second(events[:50_000]),
        )
    yield (
        "Packed events/s",
        f"{ours / 1e6:.2f} M",
        f"River {theirs / 1e3:.1f} k",
        f"{ours / theirs:.0f}×",
    )

    state = data.train(data.netflix_shaped.train_file, 60, keep=True)["state"]
    with broker_with(4) as address:
        often = "--replay-interval", "2s", "--checkpoint-interval", "10s"
        with running(state, address, *often) as daemon:
            yield latency(data, daemon.wait_until_ready(), address)
            yield idle(daemon)


@contextmanager
def running(state, address, *options):
    daemon = Daemon(state, state.with_suffix(".log"), ["--brokers", address, *ON_THE_CPU, *options])
    try:
        yield daemon
    finally:
        daemon.stop(signal.SIGKILL)
        shutil.rmtree(state)


def intake_rate(data, address, count, meanwhile=nullcontext):
    """From the first sight of a learned event until all are learned."""

    def learned():
        return daemon.status()["daemon"]["activity"]["events"]

    with running(data.new_path(), address) as daemon:
        daemon.wait_until_ready()
        with meanwhile(daemon):
            first, started = wait_for(learned), time.perf_counter()
            while learned() < count:
                time.sleep(0.1)
            return (count - first) / (time.perf_counter() - started)


def decode_rate(address, count):
    tuned = {"fetch.queue.backoff.ms": 10, "fetch.wait.max.ms": 10, "enable.auto.commit": False}
    consumer = Consumer({"bootstrap.servers": address, "group.id": "peer", **tuned})
    partitions = consumer.list_topics("ratings", timeout=10).topics["ratings"].partitions
    consumer.assign([TopicPartition("ratings", number, OFFSET_BEGINNING) for number in partitions])
    decode = msgspec.json.Decoder(Rating).decode
    consumer.poll(30)
    done, started = 1, time.perf_counter()
    while done < count:
        done += len([decode(it.value()) for it in consumer.consume(min(1000, count - done), 1)])
    rate = count / (time.perf_counter() - started)
    consumer.close()
    return rate


def latency(data, daemon, address):
    events = data.generate(LIVE_RATE * LIVE_SECONDS, 160_000, seed=1)
    messages = json_lines(events).splitlines()
    producer = Producer({"bootstrap.servers": address, "linger.ms": 1, "log_level": 0})
    producer.list_topics("ratings", timeout=10)
    sent, snapshots, started = 0, 0, time.monotonic()
    while sent < len(messages):
        time.sleep(0.002)
        elapsed = time.monotonic() - started
        for message in messages[sent : int(elapsed * LIVE_RATE)]:
            producer.produce("ratings", message)
            sent += 1
        producer.poll(0)
        if elapsed > 15 * snapshots + 5:
            daemon.process.send_signal(signal.SIGUSR1)
            snapshots += 1
    producer.flush()
    daemon.wait_for_metric("streamer_events_total", len(messages))

    metrics = daemon.metrics()
    buckets = {
        float(key[1]): n
        for key, n in metrics.items()
        if key[0] == "streamer_event_latency_seconds_bucket"
    }
    p50, p99 = (min(le for le, n in buckets.items() if n >= share * sent) for share in (0.5, 0.99))
    kinds = ("replay_epochs", "checkpoints", "snapshots")
    during = "{:.0f} replays, {:.0f} checkpoints, {:.0f} snapshots".format(
        *(metrics[f"streamer_{it}_total"] for it in kinds)
    )
    return (
        "Produce to learned, p99",
        f"≤ {p99 * 1000:g} ms (median ≤ {p50 * 1000:g} ms)",
        "",
        f"through {during}",
    )


def idle(daemon):
    daemon.wait_for_metric("streamer_converged", 1, seconds=300)
    journal = daemon.state_dir / "journal"
    wait_for(lambda: not any(journal.iterdir()))  # Both checkpoints are done.
    before = daemon.metrics()["process_cpu_seconds_total"]
    time.sleep(15)
    share = (daemon.metrics()["process_cpu_seconds_total"] - before) / 15
    return "CPU when idle and converged", f"{100 * share:.1f}% of a core", "", ""
