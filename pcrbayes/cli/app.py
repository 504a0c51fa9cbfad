"""`pcrbayes app`."""

from importlib.util import find_spec
from typing import Annotated

import typer

from pcrbayes.errors import InputError


def app(
    port: Annotated[
        int,
        typer.Option(min=0, max=65535, help="By default, any that is free.", show_default=False),
    ] = 0,
    browser: Annotated[bool, typer.Option(help="Open the page in your browser.")] = True,
) -> None:
    """Open a page on this computer that goes from files to a report."""
    if not find_spec("shiny"):
        raise InputError('The page needs the extra `app`. In the clone: pip install ".[app]"')
    from pcrbayes.app.server import serve

    serve(port, browser)
