"""The product and a broker as processes of their own."""

import json
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from streamer.store.owner import current_owner

STREAMER = (sys.executable, "-m", "streamer")


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def streamer(*arguments, code=0, command=STREAMER, **options):
    done = subprocess.run(
        [*command, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr
    return done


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

    def status(self):
        return json.loads(self.get("/v1/status")[1])

    def wait_for_events(self, count):
        """Until the state directory has accepted this many in all."""
        wait_for(lambda: self.status().get("events", 0) >= count)

    def is_stopped(self):
        threads = Path(f"/proc/{self.process.pid}/task").glob("*/status")
        return all("T (stopped)" in thread.read_text() for thread in threads)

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
