"""`streamer feed`."""

import sys
from typing import Annotated

import typer

from streamer.cli.options import KAFKA, Files, with_settings
from streamer.cli.terminal import progress_bar
from streamer.errors import InputError
from streamer.settings import Settings


@with_settings(*KAFKA, "state_dir", "rating_range", topic="")
def feed(
    settings: Settings,
    files: Files,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the events, one JSON object a line.")
    ] = False,
) -> None:
    """Publish ratings to a topic, or to the embedded broker of the daemon in --state-dir."""
    from streamer.ingest.clients import Cluster
    from streamer.ingest.encode import json_lines
    from streamer.ingest.files import read_ratings, total_bytes
    from streamer.ingest.producer import Publisher

    size = total_bytes(files)
    if dry_run:
        for events in read_ratings(files, settings.rating_range):
            sys.stdout.buffer.write(json_lines(events))
        sys.stdout.flush()
        return

    brokers, topic = _destination(settings)
    publisher, sent = Publisher(Cluster(brokers, settings.kafka), topic), 0
    try:
        with progress_bar("Feeding", size) as advance:
            for events in read_ratings(files, settings.rating_range, advance):
                publisher.send(events)
                sent += len(events)
    except InputError as error:
        publisher.close()
        raise InputError(f"{error} {sent:,} ratings were sent before this.") from None
    publisher.close()
    print(f"Sent {sent:,} ratings to {topic} at {brokers}.")


def _destination(settings: Settings) -> tuple[str, str]:
    from streamer.store.owner import current_owner

    if settings.brokers:
        return settings.brokers, settings.topic or Settings.topic
    owner = current_owner(settings.state_dir)
    if not owner or not owner.embedded_broker or not owner.topic:
        raise InputError(
            f"No daemon with an embedded broker is running in {settings.state_dir}. "
            "Pass its --state-dir, or --brokers HOST:PORT."
        )
    if settings.topic not in ("", owner.topic):
        raise InputError(f"The daemon reads {owner.topic}, not {settings.topic}. Drop --topic.")
    return owner.embedded_broker, owner.topic
