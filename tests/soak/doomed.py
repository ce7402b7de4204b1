"""`streamer`, set to kill -9 itself: PLACE STEPS ARGS...

It dies at that step of its work in that folder of the state directory, halfway through if the
step is a write. The place "replay" is a moment into that epoch.
"""

import os
import signal
import sys
import threading
from itertools import count


def main():
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGUSR1})  # As the command does first of all.
    from streamer.__main__ import main as run_streamer
    from streamer.engine.cpu.engine import CpuEngine
    from streamer.store.disk import Disk

    place, steps, sys.argv[1:] = sys.argv[1], count(int(sys.argv[2]), -1), sys.argv[3:]

    def die():
        os.kill(os.getpid(), signal.SIGKILL)

    def doom(name):
        step = getattr(Disk, name)

        def doomed(disk, path, *arguments):
            if place in path.parts and not next(steps):
                if name == "append":
                    data = b"".join(map(bytes, arguments[0]))
                    step(disk, path, [data[: len(data) // 2]], *arguments[1:])
                die()
            return step(disk, path, *arguments)

        setattr(Disk, name, doomed)

    def replay(*arguments, step=CpuEngine.replay):
        if place == "replay" and not next(steps):
            threading.Timer(0.0005, die).start()
        return step(*arguments)

    for name in ("append", "sync", "rename", "remove"):
        doom(name)
    CpuEngine.replay = replay
    run_streamer()


if __name__ == "__main__":
    main()
