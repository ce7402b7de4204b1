"""Runs the `streamer` command on emulated devices: python -m tests.emulator [OPTIONS] -- ARGS..."""

import argparse
import signal
import sys

from tests import emulator


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.emulator", description=__doc__)
    parser.add_argument("--devices", type=int, default=4, metavar="N")
    parser.add_argument("--memory", type=int, default=1 << 30, metavar="BYTES")
    parser.add_argument("--seed", type=int, default=0, metavar="S")
    parser.add_argument("--fail-after", type=int, metavar="LAUNCHES")
    parser.add_argument("args", nargs="*", metavar="ARGS")
    options = parser.parse_args()

    # As the command does first of all: a thread that an import starts must not take this signal.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGUSR1})
    emulator.install(options.devices)
    emulator.reset(options.seed, options.memory)
    if options.fail_after is not None:
        emulator.fail_after(options.fail_after)

    import streamer.__main__

    sys.argv = ["streamer", *options.args]
    streamer.__main__.main()


if __name__ == "__main__":
    main()
