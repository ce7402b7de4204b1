"""The `streamer` command's entry point."""

import signal


def main() -> None:
    # These kill by default. Blocked before any slow import, they wait until they can be obeyed.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGUSR1, signal.SIGTERM, signal.SIGINT})

    from streamer.cli.app import run_app

    run_app()


if __name__ == "__main__":
    main()
