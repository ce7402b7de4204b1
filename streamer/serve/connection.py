"""One client's connection, with the bounds that Uvicorn leaves to a proxy."""

import asyncio
import time
from http import HTTPStatus

import httptools
import msgspec
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

IDLE_SECONDS = 10
"""From connecting, or from the last answer, until the whole of the next request is there."""
MOST_CONNECTIONS = 512  # Half of the usual limit on open files, which the store needs too.
MOST_HEAD_BYTES = 64 << 10

_ANSWER_SECONDS = 60
_PIECE_BYTES = 4096


class Connection(HttpToolsProtocol):
    _timer: asyncio.TimerHandle | None = None
    _waiting_since: float | None = None
    _head_bytes = 0  # Trailers count too: it is all that has come since the last of a body.

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._await_request()
        if len(self.connections) > MOST_CONNECTIONS:
            # Idle ones must not keep a health check out.
            waiting = (it for it in self.connections if isinstance(it, Connection))
            longest = min(waiting, key=lambda it: it._waiting_since or float("inf"))
            self.connections.discard(longest)
            longest._refuse(HTTPStatus.SERVICE_UNAVAILABLE, "There are too many connections.")

    def connection_lost(self, error: Exception | None) -> None:
        super().connection_lost(error)
        if self._timer:
            self._timer.cancel()

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        for start in range(0, len(data), _PIECE_BYTES):
            self._head_bytes += len(piece := data[start : start + _PIECE_BYTES])
            if self._head_bytes > MOST_HEAD_BYTES:
                self._refuse(
                    HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE,
                    "The URL and headers are over 64 KiB. Send long lists by POST.",
                )
            if self.transport.is_closing():
                return
            self._parse(piece)

    def on_headers_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._head_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        if self.parser.should_upgrade():
            return
        self._head_bytes = 0
        super().on_message_complete()
        if not self.cycle.response_complete:
            self._allow(_ANSWER_SECONDS, waiting_since=None)

    def on_response_complete(self) -> None:
        self._await_request()
        super().on_response_complete()

    def _parse(self, data: bytes) -> None:
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserError:
            self._refuse(HTTPStatus.BAD_REQUEST, "The request is not valid HTTP.")
        except httptools.HttpParserUpgrade as offer:
            # Java's client offers HTTP/2 with every request, and the parser then skips the body.
            # So the request is read again without the offer.
            if (method := self.parser.get_method()) == b"CONNECT":
                return self._refuse(HTTPStatus.METHOD_NOT_ALLOWED, "This is no proxy.")
            fields = (b"%s: %s" % it for it in self.headers if it[0] != b"upgrade")
            head = b"\r\n".join([b"%s %s HTTP/1.1" % (method, self.url), *fields, b"\r\n"])
            self.parser = httptools.HttpRequestParser(self)
            self._parse(head + data[offer.args[0] :])

    def _await_request(self) -> None:
        self._allow(IDLE_SECONDS + 1, time.monotonic())  # Uvicorn first closes a silent one gently.

    def _allow(self, seconds: float, waiting_since: float | None) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self.loop.call_later(seconds, self.transport.abort)
        self._waiting_since = waiting_since

    def _refuse(self, status: HTTPStatus, message: str) -> None:
        if not self.transport.is_closing():
            body = msgspec.json.encode({"error": message})
            head = (
                f"HTTP/1.1 {status.value} {status.phrase}\r\ncontent-type: application/json\r\n"
                f"content-length: {len(body)}\r\nconnection: close\r\n\r\n"
            )
            self.transport.write(head.encode() + body)
            self.transport.close()
