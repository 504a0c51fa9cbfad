"""What pcrbayes raises and warns of."""

import os
import warnings


class InputError(ValueError):
    """A file, table or option that cannot be used. The message names the place and the cause."""


class InputWarning(UserWarning):
    """Input that was used, but may not be what was meant."""


class ConvergenceWarning(UserWarning):
    """The sampler's draws failed a check, so the estimates should not be relied on."""


def warn(message: str, category: type[Warning]) -> None:
    """Give a warning that points at the user's own line, however deep in the package it arose."""
    package = os.path.dirname(__file__) + os.sep
    warnings.warn(message, category, stacklevel=2, skip_file_prefixes=(package,))
