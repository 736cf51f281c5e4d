"""Serving the explorer to this machine's browser, and to nothing else."""

from __future__ import annotations

import asyncio
import logging
import re
import webbrowser
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.settings import settings
from tornado import httpserver, ioloop, netutil, web

from ilcsweep._common.errors import SweepError
from ilcsweep._presentation.pages.explorer import Explorer
from ilcsweep._presentation.pages.sources import Source, StoreSource, SweepSource

_LOOPBACK = "127.0.0.1"
_LOCAL_NAMES = (_LOOPBACK, "localhost", "[::1]")
_LOCAL_HOST = re.compile(f"({'|'.join(map(re.escape, _LOCAL_NAMES))})(?P<port>:[0-9]+)?")
_HEADERS = {
    "X-Frame-Options": "DENY",
    "Content-Security-Policy": "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:",
}


class _Guarded(web.OutputTransform):
    def transform_first_chunk(
        self, status: int, headers: Any, chunk: bytes, finishing: bool
    ) -> Any:
        headers.update(_HEADERS)
        return status, headers, chunk


class _LocalOnly(BokehTornado):
    """Refuses a request whose Host or Origin is not ours: another site's page must not reach it,
    even under a name that has been made to resolve to this machine."""

    def find_handler(self, request: Any, **more: Any) -> Any:
        """Refuse a request that comes from another site.

        A tunnel may have any port. A page that is served on another is another site's.
        """
        host = _LOCAL_HOST.fullmatch(request.headers.get("Host", ""))
        origins = [f"http://{name}{host['port'] or ''}" for name in _LOCAL_NAMES] if host else []
        if host and request.headers.get("Origin") in (None, *origins):
            return super().find_handler(request, **more)
        return self.get_handler_delegate(request, web.ErrorHandler, {"status_code": 403})


def open_source(path: str) -> Source:
    is_store = "://" in path or Path(path).is_dir() or Path(path).suffix == ".zarr"
    source = StoreSource(path) if is_store else SweepSource(path)
    if all(source.layout.sizes[name] == 1 for name in source.axes):
        raise SweepError(f"{path} is a single point, so there is no map. Use `ilcsweep check`.")
    return source


async def _serve(source: Source, port: int, on_ready: Callable[[str], None]) -> None:
    try:
        sockets = netutil.bind_sockets(port, _LOOPBACK)
    except OSError as error:
        raise SweepError(
            f"port {port} cannot be used: {error.strerror}. Give another --port."
        ) from None
    port = sockets[0].getsockname()[1]
    settings.resources.set_value("server")  # whatever the environment says
    page = Application(FunctionHandler(lambda document: Explorer(source, document)))
    # Bokeh need not check the origin of a socket, since _LocalOnly has.
    application = _LocalOnly({"/": page}, extra_websocket_origins=["*"], transforms=[_Guarded])
    server = httpserver.HTTPServer(application)
    server.add_sockets(sockets)
    BaseServer(ioloop.IOLoop.current(), application, server).start()
    on_ready(f"http://{_LOOPBACK}:{port}/")
    await asyncio.Event().wait()


def serve(path: str, port: int, open_browser: bool, say: Callable[[str], None]) -> None:
    """Serve the explorer until the process is stopped."""

    def on_ready(address: str) -> None:
        say(address)
        if open_browser:
            asyncio.get_running_loop().run_in_executor(None, webbrowser.open, address)

    logging.getLogger("tornado.access").setLevel(logging.ERROR)
    asyncio.run(_serve(open_source(path), port, on_ready))
