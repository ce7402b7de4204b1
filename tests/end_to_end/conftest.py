import pytest

from tests.support.processes import Broker, Daemon


@pytest.fixture
def broker():
    broker = Broker()
    yield broker
    broker.stop()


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
