"""`pcrbayes app`."""

from importlib.util import find_spec
from typing import Annotated

import typer

from pcrbayes.errors import InputError


def app(
    port: Annotated[
        int,
        typer.Option(
            min=0,
            max=65535,
            help="The port to serve the page on. Default: any free port.",
            show_default=False,
        ),
    ] = 0,
    browser: Annotated[bool, typer.Option(help="Open the page in your browser.")] = True,
) -> None:
    """Open a page in your browser on which to load files, fit them and read the report."""
    if not find_spec("shiny"):
        raise InputError(
            "The page needs the optional dependencies of the extra `app`. Install them from the "
            'pcrbayes source folder with: pip install ".[app]"'
        )
    from pcrbayes.app.server import serve

    serve(port, browser)
