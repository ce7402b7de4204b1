"""Which route does what. Every failure is answered as JSON."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http import HTTPStatus
from typing import Protocol, TypeAlias

import msgspec
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, Response
from starlette.types import Receive, Scope, Send

from streamer.errors import InputError, StreamerError, quoted
from streamer.logs import throttled_logger
from streamer.query.view import View
from streamer.serve import queries
from streamer.serve.access import Access
from streamer.serve.metrics import Metrics
from streamer.serve.page import status_page
from streamer.serve.queries import Answer, Asked
from streamer.serve.status import Point, Status

log = throttled_logger(__name__)

MOST_BODY_BYTES = 1 << 20
_READS = ("GET", "HEAD")

Handler: TypeAlias = Callable[[Request], Awaitable[Response]]


class Service(Protocol):
    """What is being served. Any thread may call it."""

    def view(self) -> View: ...
    def status(self) -> Status: ...
    def trend(self) -> list[Point]: ...


class Routes:
    def __init__(self, access: Access, threads: int) -> None:
        self.service: Service | None = None
        self.disk_full = False
        """Whether that is why there is no service yet."""
        self._access = access
        self._metrics = Metrics(self._status, lambda: self.disk_full)
        # Slow queries have their own threads, so that health and metrics never queue behind them.
        self._threads = ThreadPoolExecutor(threads, "query")
        pages: dict[str, Callable[[Request], Response]] = {
            "/": lambda _: status_page(),
            "/metrics": self._metrics.scrape,
            "/-/healthy": lambda _: PlainTextResponse("healthy\n"),
            "/-/ready": self._readiness,
            "/v1/status": lambda _: _json(self._service().status()),
            "/v1/trend": lambda _: _json({"points": self._service().trend()}),
        }
        questions: dict[str, Handler] = {
            "/v1/predict": partial(self._query, queries.Pairs, queries.predict),
            "/v1/recommend": partial(self._query, queries.Person, queries.recommend),
            "/v1/similar": partial(self._query, queries.Item, queries.similar),
        }
        self._handlers: dict[str, dict[str, Handler]] = {
            **{path: dict.fromkeys(_READS, partial(_shown, it)) for path, it in pages.items()},
            **{path: dict.fromkeys([*_READS, "POST"], it) for path, it in questions.items()},
        }

    async def app(self, scope: Scope, receive: Receive, send: Send) -> None:
        started, path = time.perf_counter(), scope["path"]
        response = await self._answer(Request(scope, receive))
        await response(scope, receive, send)
        route = path if path in self._handlers else "other"
        self._metrics.note_request(route, response.status_code, time.perf_counter() - started)

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    async def _answer(self, request: Request) -> Response:
        try:
            return await self._handler(request)(request)
        except HTTPException as error:
            return _json({"error": error.detail}, error.status_code, error.headers)
        except (InputError, ClientDisconnect) as error:
            return _json({"error": str(error)}, HTTPStatus.BAD_REQUEST)
        except StreamerError as error:
            return _json({"error": str(error)}, HTTPStatus.SERVICE_UNAVAILABLE)
        except Exception:
            log.exception("A request for %s failed.", quoted(request.scope["path"]))
            return _json({"error": "The server failed. Its log says why."}, 500)

    def _handler(self, request: Request) -> Handler:
        path = request.scope["path"]
        self._access.check_host(request.headers)
        if path.startswith("/v1/"):
            self._access.check_token(request.headers)
        if not (methods := self._handlers.get(path)):
            raise HTTPException(HTTPStatus.NOT_FOUND, f"There is no route {quoted(path)}.")
        if request.method not in methods:
            allowed = {"allow": ", ".join(methods)}
            cause = f"This route takes {allowed['allow']}."
            raise HTTPException(HTTPStatus.METHOD_NOT_ALLOWED, cause, allowed)
        return methods[request.method]

    async def _query(
        self, kind: type[Asked], answer: Callable[[View, Asked], Answer], request: Request
    ) -> Response:
        body = await _body(request) if request.method == "POST" else None
        asked = queries.parsed(kind, request.scope["query_string"], body)
        view = self._service().view()
        if body is None and view.is_quick:  # Waking another thread would add half as much again.
            return _json(answer(view, asked))
        loop = asyncio.get_running_loop()
        return _json(await loop.run_in_executor(self._threads, answer, view, asked))

    def _service(self) -> Service:
        if (service := self.service) is None:
            raise StreamerError("The server is starting or stopping.")
        return service

    def _status(self) -> Status | None:
        return service.status() if (service := self.service) else None

    def _readiness(self, _: Request) -> Response:
        absent = "the disk is full" if self.disk_full else "starting or stopping"
        hindrance = status.hindrance if (status := self._status()) else absent
        return PlainTextResponse(f"{hindrance or 'ready'}\n", 503 if hindrance else 200)


async def _shown(page: Callable[[Request], Response], request: Request) -> Response:
    return await asyncio.to_thread(page, request)


async def _body(request: Request) -> bytes:
    body = bytearray()
    if int(request.headers.get("content-length", 0)) <= MOST_BODY_BYTES:
        async for piece in request.stream():
            body += piece
            if len(body) > MOST_BODY_BYTES:
                break
        else:
            return bytes(body)
    raise HTTPException(413, "The body is over 1 MiB. Send it in several requests.")


def _json(content: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    headers = {"cache-control": "no-store", "x-content-type-options": "nosniff", **(headers or {})}
    return Response(msgspec.json.encode(content), status, headers, "application/json")
