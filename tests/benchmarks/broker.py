"""A mock broker in a process of its own, with topics of as many partitions as a benchmark needs.

A partition keeps only 5 MiB, and the client's Python interface cannot choose their number.
"""

import ctypes
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from confluent_kafka import Producer, libversion

PARTITION_BYTES = 4_000_000


@contextmanager
def broker_with(topic, partitions):
    command = [sys.executable, "-m", __name__, topic, str(partitions)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as host:
        yield host.stdout.readline().strip()


@contextmanager
def filled_broker(messages, topic="ratings"):
    """Holds all the messages before anyone reads, so that no producer competes for a core."""
    share = PARTITION_BYTES // (max(map(len, messages)) + 16)
    with broker_with(topic, -(-len(messages) // share)) as address:
        producer = Producer({"bootstrap.servers": address, "linger.ms": 200, "log_level": 0})
        for start in range(0, len(messages), share):
            for message in messages[start : start + share]:
                producer.produce(topic, message, partition=start // share)
            assert producer.flush(60) == 0
        del producer
        yield address


def _serve(topic, partitions):
    libversion()  # The client's own librdkafka is now among this process's libraries.
    maps = Path("/proc/self/maps").read_text().split()
    library, pointer = ctypes.CDLL(next(it for it in maps if "/librdkafka" in it)), ctypes.c_void_p
    library.rd_kafka_new.restype = library.rd_kafka_mock_cluster_new.restype = pointer
    library.rd_kafka_conf_new.restype = pointer
    library.rd_kafka_mock_cluster_bootstraps.restype = ctypes.c_char_p
    config = pointer(library.rd_kafka_conf_new())
    library.rd_kafka_conf_set(config, b"log_level", b"0", None, 0)
    cluster = pointer(
        library.rd_kafka_mock_cluster_new(pointer(library.rd_kafka_new(0, config, None, 0)), 1)
    )
    library.rd_kafka_mock_topic_create(cluster, topic.encode(), partitions, 1)
    print(library.rd_kafka_mock_cluster_bootstraps(cluster).decode(), flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    _serve(sys.argv[1], int(sys.argv[2]))
