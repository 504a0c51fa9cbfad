"""The `pcrbayes` command. Each subcommand imports what it needs only when it runs."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from pcrbayes import __version__
from pcrbayes.cli import fitting, read, simulate, studies
from pcrbayes.cli.app import app as open_page
from pcrbayes.cli.display import BAD_INPUT, say
from pcrbayes.cli.paths import with_expanded_paths
from pcrbayes.errors import ConvergenceWarning, InputError, InputWarning

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for command in (
    fitting.fit,
    fitting.demo,
    open_page,
    read.read,
    fitting.report,
    studies.quantify,
    studies.limits,
    studies.compare,
    studies.plan,
    simulate.simulate,
    fitting.batch,
):
    app.command(no_args_is_help=command in (fitting.fit, studies.plan))(
        with_expanded_paths(command)
    )


def _print_version(asked: bool) -> None:
    if asked:
        print(f"pcrbayes {__version__}")
        raise typer.Exit


@app.callback()
def _pcrbayes(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Estimate DNA quantities with credible intervals, from qPCR and digital PCR data.

    Run `pcrbayes demo` to see an example, or `pcrbayes fit FILE` to analyse your own data.

    The exit status is 0 for success, 2 for bad input, and 3 for a fit that did not converge.
    """


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"Warning: {message}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    # A name that the terminal cannot show must not end the run.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            for category in (InputWarning, ConvergenceWarning):
                warnings.simplefilter("default", category)
            # Typer expands nothing in arguments that it is given.
            app(sys.argv[1:] if arguments is None else arguments, prog_name="pcrbayes")
    except SystemExit as stop:
        return int(stop.code or 0)
    except InputError as error:
        say(f"Error: {error}")
        return BAD_INPUT
    except OSError as error:
        say(f"Error: {error.filename}: {error.strerror}." if error.filename else f"Error: {error}")
        return 1
    return 0
