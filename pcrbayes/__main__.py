"""The `pcrbayes` command, which is also `python -m pcrbayes`."""

import gc
import sys


def run() -> None:
    """Run the command in a process of its own, and exit."""
    # Importing PyMC and ArviZ makes many objects that last, which need no searching for
    # garbage: neither as they are made, nor at the exit.
    gc.set_threshold(2_000_000)
    from pcrbayes.cli import main

    status = main()
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    run()
