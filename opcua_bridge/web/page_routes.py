"""The routes that only the page's port has: its files, the metrics and the check of life."""

from importlib import resources

from aiohttp import web

from opcua_bridge.web.api.request import SHOWN
from opcua_bridge.web.visitor import user_of

_CONTENT_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_STATIC = resources.files("opcua_bridge.web") / "static"


async def _static_file(request: web.Request) -> web.Response:
    name = request.path.removeprefix("/") or "index.html"
    extension = name.rpartition(".")[2]
    text = (_STATIC / name).read_text("utf-8")
    return web.Response(text=text, content_type=_CONTENT_TYPES[extension])


async def _metrics(request: web.Request) -> web.Response:
    # Prometheus' library takes time and memory, so it is loaded only when someone asks.
    from opcua_bridge.web.metrics import render

    shown = request.app[SHOWN]
    body = render(shown.plant, user_of(request), len(shown.clients()))
    content_type = "text/plain; version=0.0.4; charset=utf-8"
    return web.Response(body=body, headers={"Content-Type": content_type})


async def _alive(request: web.Request) -> web.Response:
    """Say only that the bridge is running, since restarting it would not bring a panel back."""
    return web.Response(text="ok\n")


_ASSETS = [file.name for file in _STATIC.iterdir() if file.name.endswith((".css", ".js"))]

ROUTES = [
    web.get("/", _static_file),
    web.get("/healthz", _alive),
    web.get("/metrics", _metrics),
    *(web.get(f"/{name}", _static_file) for name in _ASSETS),
]
