"""The status page: one document, which may run nothing but itself and load nothing from outside."""

import base64
import hashlib
from functools import cache
from importlib.resources import files

from starlette.responses import HTMLResponse, Response


def status_page() -> Response:
    html, policy = _assembled()
    return HTMLResponse(html, headers={"content-security-policy": policy})


@cache
def _assembled() -> tuple[str, str]:
    html, style, script = (
        (files(__package__) / "static" / name).read_text(encoding="utf-8")
        for name in ("page.html", "page.css", "page.js")
    )
    policy = (
        "default-src 'none'; connect-src 'self'; img-src data:; form-action 'none'; "
        f"frame-ancestors 'none'; style-src {_digest(style)}; script-src {_digest(script)}"
    )
    html = html.replace("<style></style>", f"<style>{style}</style>")
    return html.replace("<script></script>", f"<script>{script}</script>"), policy


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
