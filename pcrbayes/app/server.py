"""The server: the page, and the routes by which files come and go."""

import secrets
import signal
import socket
import sys
import tempfile
import webbrowser
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import cast
from zipfile import ZipFile

import uvicorn
from shiny import App
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Mount, Route

from pcrbayes.app.guard import Guard
from pcrbayes.app.page import page
from pcrbayes.app.session import connect
from pcrbayes.app.workspace import MOST_BYTES, Workspace
from pcrbayes.errors import InputError
from pcrbayes.io.files import upload

# The report is shown in a frame, whose scripts have no access to the page.
_FRAMED = "sandbox allow-scripts; frame-ancestors 'self'"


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
        space, assets = Workspace(Path(folder)), {"/static": Path(__file__).parent / "static"}
        shiny = App(page(), partial(connect, space), static_assets=assets)
        app = Guard(_application(space, shiny), token, port, cast(dict, shiny.ui)["html"])
        print(address, flush=True)
        print(
            "Open that address, if your browser does not. Ctrl+C stops the page.", file=sys.stderr
        )
        if browser:
            webbrowser.open(address)
        settings = uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=2)
        with suppress(KeyboardInterrupt):
            uvicorn.Server(settings).run([listener])


def _application(space: Workspace, shiny: App) -> Starlette:
    @asynccontextmanager
    async def lifespan(_: Starlette) -> AsyncIterator[None]:
        space.worker.start()
        try:
            yield
        finally:
            space.worker.close()

    routes = [
        Route("/upload/{kind}", partial(_receive, space), methods=["POST"]),
        Route("/download/{name}", partial(_download, space)),
        Route("/report", partial(_report, space)),
        Mount("/", shiny),
    ]
    return Starlette(routes=routes, lifespan=lifespan)


async def _receive(space: Workspace, request: Request) -> Response:
    """Take a file into memory. Its name is only ever a label."""
    content, kind = bytearray(), request.path_params["kind"]
    room = MOST_BYTES - sum(len(file.content) for file in space.files) * (kind == "results")
    async for chunk in request.stream():
        content += chunk
        if len(content) > room:
            return PlainTextResponse(f"The files may have {MOST_BYTES // 10**6} MB in all.", 413)
    file = upload(request.query_params.get("name", ""), bytes(content))
    try:
        await space.take(kind, file, more="more" in request.query_params)
    except InputError as error:
        return PlainTextResponse(str(error), 422)
    return Response(status_code=204)


async def _download(space: Workspace, request: Request) -> Response:
    name, files = request.path_params["name"], space.downloads()
    if name == "results.zip":
        with ZipFile(packed := BytesIO(), "w") as archive:
            for each, content in files.items():
                archive.writestr(each, content)
        files = {name: packed.getvalue()}
    if name == "current-layout.csv":
        files, name = {"layout.csv": space.layout.csv()}, "layout.csv"
    if name not in files:
        return PlainTextResponse("There is no such result.", 404)
    headers = {"Content-Disposition": f'attachment; filename="{name}"', "Cache-Control": "no-store"}
    return Response(files[name], headers=headers, media_type="application/octet-stream")


async def _report(space: Workspace, _: Request) -> Response:
    headers = {"Content-Security-Policy": _FRAMED, "Cache-Control": "no-store"}
    return Response(space.downloads().get("report.html"), headers=headers, media_type="text/html")
