"""Tells systemd how far a service of Type=notify has got."""

import logging
import os
import socket

log = logging.getLogger(__name__)


def notify(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        abstract = address.startswith("@")
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.settimeout(5)
                channel.sendto(state.encode(), f"\0{address[1:]}" if abstract else address)
        except OSError as error:
            log.warning("Cannot tell systemd %s: %s", state, error)
