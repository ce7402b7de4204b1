"""Mock brokers with as many partitions as a benchmark needs: each keeps only 5 MiB."""

from contextlib import contextmanager

from confluent_kafka import Producer

from tests.support.brokers import MockBroker

PARTITION_BYTES = 4_000_000


@contextmanager
def broker_with(partitions):
    broker = MockBroker()
    try:
        broker.create(partitions)
        yield broker.address
    finally:
        broker.stop()


@contextmanager
def filled_broker(messages):
    """Holds all the messages before anyone reads, so that no producer competes for a core."""
    share = PARTITION_BYTES // (max(map(len, messages)) + 16)
    with broker_with(-(-len(messages) // share)) as address:
        producer = Producer({"bootstrap.servers": address, "linger.ms": 200, "log_level": 0})
        for start in range(0, len(messages), share):
            for message in messages[start : start + share]:
                producer.produce("ratings", message, partition=start // share)
            assert producer.flush(60) == 0
        del producer
        yield address
