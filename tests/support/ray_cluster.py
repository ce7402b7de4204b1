"""A real Ray cluster of two nodes on loopback, run by a process of its own."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from streamer.engine.cluster.driver import local_environment

# By default Ray takes about twenty seconds to give a node up.
IMPATIENT = {
    "health_check_initial_delay_ms": 0,
    "health_check_period_ms": 300,
    "health_check_timeout_ms": 20_000,
    "health_check_failure_threshold": 3,
}


class RayCluster:
    def __init__(self, store_bytes=200 << 20):
        own = local_environment()
        self.environment = {name: it for name, it in own.items() if name.startswith("RAY_")}
        """What a client needs."""
        self._process = subprocess.Popen(
            [sys.executable, "-P", Path(__file__), str(store_bytes)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | own,
            start_new_session=True,
        )
        self.address = self._answer()

    def ask(self, command):
        """To "kill" the second node, or to "add" it again."""
        print(command, file=self._process.stdin, flush=True)
        self._answer()

    def stop(self):
        if self._process.returncode is None:
            os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()

    def _answer(self):
        return next(it.split()[1] for it in self._process.stdout if it.startswith("cluster:"))


def main():
    import psutil
    from ray.cluster_utils import Cluster

    node = {"num_cpus": 1, "object_store_memory": int(sys.argv[1])}
    cluster = Cluster()
    cluster.add_node(**node, include_dashboard=False, _system_config=IMPATIENT)
    command = "add\n"
    while command:
        if command == "add\n":
            second = cluster.add_node(**node)
        else:
            raylet = psutil.Process(second.all_processes["raylet"][0].process.pid)
            for process in raylet.children(recursive=True):  # Or its actor would linger.
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            cluster.remove_node(second, allow_graceful=False)
        print("cluster:", cluster.address, flush=True)
        command = sys.stdin.readline()


if __name__ == "__main__":
    main()
