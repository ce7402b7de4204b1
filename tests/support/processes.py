"""The product and a broker as processes of their own."""

import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request

from confluent_kafka import Producer
from prometheus_client.parser import text_string_to_metric_families

from streamer.store.owner import current_owner

STREAMER = (sys.executable, "-m", "streamer")

_BROKER = """
import sys
from confluent_kafka import Producer
host = Producer({"test.mock.num.brokers": 1, "log_level": 0})
(broker,) = host.list_topics(timeout=10).brokers.values()
print(f"{broker.host}:{broker.port}", flush=True)
sys.stdin.read()
"""


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def streamer(*arguments, code=0, command=STREAMER, **options):
    done = subprocess.run(
        [*command, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr
    return done


class Broker:
    """librdkafka's mock cluster. A topic has four partitions, and a producer creates it."""

    def __init__(self):
        self._process = subprocess.Popen(
            [sys.executable, "-c", _BROKER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.address = self._process.stdout.readline().strip()
        self._producer = Producer({"bootstrap.servers": self.address, "log_level": 0})

    def create(self, topic="ratings"):
        self._producer.list_topics(topic, timeout=10)

    def send(self, payloads, topic="ratings", partition=None):
        """Spread over all partitions, unless one is named."""
        for index, payload in enumerate(payloads):
            self._producer.produce(
                topic, payload, partition=index % 4 if partition is None else partition
            )
        assert self._producer.flush(30) == 0

    def stop(self):
        if self._process.poll() is None:
            self._process.communicate()


class Daemon:
    def __init__(self, state_dir, log, arguments, command=STREAMER):
        self.state_dir, self.latest, self._log = state_dir, state_dir / "snapshots" / "latest", log
        arguments = ["run", "--state-dir", state_dir, "--listen", "127.0.0.1:0", *arguments]
        with log.open("w") as output:
            self.process = subprocess.Popen([*command, *map(str, arguments)], stderr=output)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def owner(self):
        def announced():
            assert self.process.poll() is None, self.log
            owner = current_owner(self.state_dir)
            return owner and owner.pid == self.process.pid and owner.url and owner

        return wait_for(announced)

    def get(self, route):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with direct.open(self.owner.url + route, timeout=30) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def wait_until_ready(self):
        wait_for(lambda: self.get("/-/ready")[0] == 200)
        return self

    def metrics(self):
        """By name, or by (name, label values...) where there are labels."""
        return {
            (it.name, *it.labels.values()) if it.labels else it.name: it.value
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for it in family.samples
        }

    def wait_for_metric(self, name, least, seconds=60):
        wait_for(lambda: self.metrics()[name] >= least, seconds)

    def snapshot(self):
        before = self.metrics()["streamer_snapshots_total"]
        self.process.send_signal(signal.SIGUSR1)
        self.wait_for_metric("streamer_snapshots_total", before + 1)
        return self.latest.resolve()

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        assert self.process.wait(30) == (-how if how == signal.SIGKILL else 0), self.log
