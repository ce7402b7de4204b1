"""The `streamer` command's entry point."""

import signal


def main() -> None:
    # SIGUSR1 kills by default. Blocked before any slow import, it waits until the daemon is ready.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGUSR1})

    from streamer.cli.app import run_app

    run_app()


if __name__ == "__main__":
    main()
