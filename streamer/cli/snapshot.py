"""`streamer snapshot`."""

from streamer.cli.options import KEEPING, with_settings
from streamer.settings import Settings


@with_settings(*KEEPING, "rating_range", engine="cpu")
def snapshot(settings: Settings) -> None:
    """Have the daemon export a snapshot and print its path. With no daemon, export one here."""
    from streamer.store.owner import require_state
    from streamer.store.requests import request_snapshot

    require_state(settings.state_dir)
    path = request_snapshot(settings.state_dir)
    if path is None:
        from streamer.daemon.offline import open_pipeline

        with open_pipeline(settings) as pipeline:
            path = pipeline.snapshot()
    print(path)
