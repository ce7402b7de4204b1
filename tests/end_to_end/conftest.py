import os

import pytest

from tests.support.brokers import Broker, MockBroker, NoidaBroker
from tests.support.processes import Daemon

REAL_KAFKA = os.environ.get("TEST_KAFKA_BROKERS")


def _in_use(broker, monkeypatch):
    monkeypatch.setenv("STREAMER_TOPIC", broker.topic)
    yield broker
    broker.stop()


@pytest.fixture
def broker(monkeypatch):
    yield from _in_use(Broker(REAL_KAFKA) if REAL_KAFKA else MockBroker(), monkeypatch)


@pytest.fixture
def full_broker(monkeypatch, tmp_path):
    """One with transactions and an admin interface."""
    yield from _in_use(Broker(REAL_KAFKA) if REAL_KAFKA else NoidaBroker(tmp_path), monkeypatch)


@pytest.fixture
def mock_broker(monkeypatch):
    """For tests that make the broker fail, and so never use a real one."""
    yield from _in_use(MockBroker(), monkeypatch)


@pytest.fixture
def start(tmp_path):
    """Starts `streamer run` with these arguments, always on the same state directory."""
    daemons = []

    def start(*arguments, **options):
        log = tmp_path / f"daemon-{len(daemons)}.log"
        daemons.append(Daemon(tmp_path / "state", log, arguments, **options))
        return daemons[-1]

    yield start
    for daemon in daemons:
        daemon.process.kill()
        daemon.process.wait()
        assert "Traceback" not in daemon.log
