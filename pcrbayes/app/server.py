"""The server: the page, and the routes by which files come and go."""

import asyncio
import json
import secrets
import signal
import socket
import sys
import tempfile
import webbrowser
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from typing import cast
from urllib.parse import quote

import uvicorn
from shiny import App
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route

from pcrbayes.app.guard import Guard
from pcrbayes.app.hub import Hub
from pcrbayes.app.library import Library, default_folder
from pcrbayes.app.page import page
from pcrbayes.app.session import connect
from pcrbayes.app.views.signals import picture
from pcrbayes.app.views.wells import layout_csv
from pcrbayes.app.worker import Worker
from pcrbayes.app.workspace import Workspace, checked_arguments
from pcrbayes.errors import InputError
from pcrbayes.io.archives import MOST_FILES
from pcrbayes.project import storage
from pcrbayes.project.state import MOST_BYTES, File

# The report is shown in a frame, whose scripts have no access to the page.
_FRAMED = "sandbox allow-scripts allow-modals{}; frame-ancestors 'self'"
_PRINT = b"<script>addEventListener('load', () => print())</script>"
_MOST_SELECTION_BYTES = 1_000_000


def serve(port: int = 0, browser: bool = True) -> None:
    """Run until interrupted. A `port` of 0 is any that is free."""
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise InputError(
            f"Port {port} cannot be used ({error.strerror}). Choose another."
        ) from None
    port, token = listener.getsockname()[1], secrets.token_urlsafe(24)
    address = f"http://127.0.0.1:{port}/?token={token}"
    # Uvicorn raises a signal again once it has stopped, which would skip the cleaning up.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    with listener, tempfile.TemporaryDirectory(prefix="pcrbayes-app-") as folder:
        tempfile.tempdir = folder  # for Shiny's own
        hub = Hub(Workspace(Library(default_folder())), Worker(Path(folder, "progress")))
        assets = {"/static": Path(__file__).parent / "static"}
        shiny = App(page(), partial(connect, hub), static_assets=assets)
        app = Guard(_application(hub, shiny), token, port, cast(dict, shiny.ui)["html"])
        print(address, flush=True)
        print(
            "Open that address, if your browser does not. Ctrl+C stops the page.", file=sys.stderr
        )
        if browser:
            webbrowser.open(address)
        # Compressing each screen would only cost time, since it never leaves this computer.
        settings = uvicorn.Config(
            app, log_level="warning", timeout_graceful_shutdown=2, ws_per_message_deflate=False
        )
        with suppress(KeyboardInterrupt):
            uvicorn.Server(settings).run([listener])


def routes(hub: Hub) -> list[Route]:
    """Return the routes that are not Shiny's. The `Guard` stands before all alike."""
    return [
        Route("/upload", partial(_upload, hub), methods=["POST"]),
        Route("/picture", partial(_picture, hub), methods=["POST"]),
        Route("/project", partial(_project, hub)),
        Route("/layout", partial(_layout, hub)),
        Route("/download/{name:path}", partial(_download, hub)),
        Route("/report", partial(_report, hub)),
    ]


def _application(hub: Hub, shiny: App) -> Starlette:
    @asynccontextmanager
    async def lifespan(_: Starlette) -> AsyncIterator[None]:
        hub.worker.start()
        try:
            yield
        finally:
            hub.worker.close()

    def refusal(_: Request, error: Exception) -> Response:
        return PlainTextResponse(str(error), 422)

    return Starlette(
        routes=[*routes(hub), Mount("/", shiny)],
        lifespan=lifespan,
        exception_handlers={InputError: refusal},
    )


async def _body(request: Request, most: int) -> bytes | None:
    """Read a request into memory, or stop and return None as soon as it is too large."""
    content = bytearray()
    async for chunk in request.stream():
        content += chunk
        if len(content) > most:
            return None
    return bytes(content)


async def _upload(hub: Hub, request: Request) -> Response:
    """Hold one file of a drop in memory. Its name is only ever a label."""
    drop, name = (request.query_params.get(part, "") for part in ("drop", "name"))
    if hub.uploads[0] != drop:
        hub.uploads = drop, []
    files = hub.uploads[1]
    most = storage.MOST_PROJECT_BYTES if name.endswith(storage.SUFFIX) else MOST_BYTES
    content = await _body(request, most - sum(len(file.content) for file in files))
    if content is None or len(files) >= MOST_FILES:
        files.clear()
        return PlainTextResponse(storage.TOO_LARGE, 413)
    files.append(File(storage.clean_name(name), content))
    return Response(status_code=204)


async def _picture(hub: Hub, request: Request) -> Response:
    if (content := await _body(request, _MOST_SELECTION_BYTES)) is None:
        return PlainTextResponse("The selection is too large.", 413)
    try:
        given = dict(json.loads(content))
    except (ValueError, TypeError, RecursionError):
        raise InputError("The selection cannot be read.") from None
    # A study never changes, so drawing it need not hold up the next edit.
    draw = partial(picture, hub.space.study, **checked_arguments(picture, given))
    return JSONResponse(await asyncio.to_thread(draw))


def _attachment(name: str, content: bytes) -> Response:
    disposition = f"attachment; filename*=UTF-8''{quote(name, safe='')}"
    headers = {"Content-Disposition": disposition, "Cache-Control": "no-store"}
    return Response(content, headers=headers, media_type="application/octet-stream")


async def _project(hub: Hub, _: Request) -> Response:
    project = await hub.call(lambda: hub.space.project)
    return _attachment(storage.file_name(project), await hub.call(storage.to_bytes, project))


async def _layout(hub: Hub, request: Request) -> Response:
    plate = request.query_params.get("plate", "")
    return _attachment("layout.csv", await hub.call(lambda: layout_csv(hub.space.study, plate)))


async def _download(hub: Hub, request: Request) -> Response:
    space, name = hub.space, request.path_params["name"]
    file = await hub.call(lambda: space.result and space.result.download(name, space.is_outdated))
    return _attachment(*file) if file else PlainTextResponse("There is no such result.", 404)


async def _report(hub: Hub, request: Request) -> Response:
    result, outdated = await hub.call(lambda: (hub.space.result, hub.space.is_outdated))
    if result is None:
        return PlainTextResponse("There is no report yet.", 404)
    # A figure that is saved from within the report could not be marked as outdated.
    policy = _FRAMED.format("" if outdated else " allow-downloads")
    headers = {"Content-Security-Policy": policy, "Cache-Control": "no-store"}
    content = result.report(outdated) + _PRINT * ("print" in request.query_params)
    return Response(content, headers=headers, media_type="text/html")
