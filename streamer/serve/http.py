"""The HTTP server: metrics, liveness, readiness and status."""

import socket
import threading
from collections.abc import Callable

import msgspec
import uvicorn
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.exposition import choose_encoder
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.routing import Route

from streamer.errors import StreamerError
from streamer.serve.metrics import StatusCollector
from streamer.serve.status import Status
from streamer.settings import Address


class HttpServer:
    """Serves from a thread of its own, from the moment it is made."""

    def __init__(self, address: Address) -> None:
        listener = _listen(address)
        reachable = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address.host, address.host)
        self.url = f"http://{Address(reachable, listener.getsockname()[1])}"
        self.disk_full = False
        """Whether that is what holds up the start."""
        self._source: Callable[[], Status] | None = None
        self._reading = threading.Lock()
        self._registry = CollectorRegistry()
        self._registry.register(StatusCollector(self._status, lambda: self.disk_full))
        ProcessCollector(registry=self._registry)

        routes = [
            Route("/metrics", self._metrics),
            Route("/-/healthy", lambda _: PlainTextResponse("healthy\n")),
            Route("/-/ready", self._ready),
            Route("/v1/status", self._report),
        ]
        config = uvicorn.Config(
            Starlette(routes=routes),
            log_config=None,
            access_log=False,
            lifespan="off",
            timeout_graceful_shutdown=1,
        )
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(
            target=self._server.run, args=[[listener]], name="http", daemon=True
        )
        self._thread.start()

    def report(self, source: Callable[[], Status] | None) -> None:
        """Say where status comes from. Once this returns, the old source is no longer called."""
        with self._reading:
            self._source = source

    def close(self) -> None:
        self._server.should_exit = True
        self._thread.join()

    def _status(self) -> Status | None:
        with self._reading:
            return self._source() if self._source else None

    def _metrics(self, request: Request) -> Response:
        encode, content_type = choose_encoder(request.headers.get("accept", ""))
        return Response(encode(self._registry), headers={"content-type": content_type})

    def _ready(self, _: Request) -> Response:
        status = self._status()
        absent = "the disk is full" if self.disk_full else "starting or stopping"
        hindrance = status.daemon.hindrance if status and status.daemon else absent
        return PlainTextResponse(f"{hindrance or 'ready'}\n", 503 if hindrance else 200)

    def _report(self, _: Request) -> Response:
        if (status := self._status()) is None:
            return JSONResponse({"error": "The daemon is starting or stopping."}, 503)
        return Response(msgspec.json.encode(status), media_type="application/json")


def _listen(address: Address) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        return socket.create_server(address, family=family)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (")[0]
        raise StreamerError(
            f"Cannot listen on {address}: {cause}. Pass another --listen."
        ) from None
