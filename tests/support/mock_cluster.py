"""librdkafka's mock cluster as a process. Each line of input calls one rd_kafka_mock_* function.

The client's Python interface has no way to make topics or inject faults there.
"""

import ctypes
import json
import sys
from pathlib import Path

from confluent_kafka import libversion


def main():
    libversion()  # The client's own librdkafka is now among this process's libraries.
    maps = Path("/proc/self/maps").read_text().split()
    library, pointer = ctypes.CDLL(next(it for it in maps if "/librdkafka" in it)), ctypes.c_void_p
    library.rd_kafka_new.restype = library.rd_kafka_mock_cluster_new.restype = pointer
    library.rd_kafka_conf_new.restype = pointer
    library.rd_kafka_mock_cluster_bootstraps.restype = ctypes.c_char_p
    config = pointer(library.rd_kafka_conf_new())
    library.rd_kafka_conf_set(config, b"log_level", b"0", None, 0)
    client = pointer(library.rd_kafka_new(0, config, None, 0))
    cluster = pointer(library.rd_kafka_mock_cluster_new(client, 1))
    print(library.rd_kafka_mock_cluster_bootstraps(cluster).decode(), flush=True)
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        arguments = [it.encode() if isinstance(it, str) else ctypes.c_int64(it) for it in arguments]
        print(getattr(library, f"rd_kafka_mock_{name}")(cluster, *arguments), flush=True)


if __name__ == "__main__":
    main()
