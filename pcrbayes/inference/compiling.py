"""The first fit on a machine compiles the kernels, on two cores. No later one compiles anything."""

import os
import subprocess
import sys
from contextlib import suppress
from zlib import crc32

import numba
import numpy as np
from pytensor.compile.compilelock import lock_ctx

from pcrbayes import cache
from pcrbayes.inference.progress import Progress
from pcrbayes.kernels import density
from pcrbayes.kernels.censoring import OBSERVED
from pcrbayes.kernels.jit import ON_DISK, SOURCE_KEY
from pcrbayes.kernels.quadrature import entry
from pcrbayes.shared_math.ct_likelihood import Reaction, WellDistribution

_SECONDS = 30
_SAMPLER = "from pcrbayes.kernels.quadrature import entry; entry.compiled()"


def ensure_compiled(progress: Progress) -> None:
    """Load the sampler's functions. If they are new, compile those of the tables meanwhile."""
    # Without this head start, each function is still compiled when it is first called.
    with suppress(OSError):
        installed = crc32(os.fsencode(entry.__file__))  # Numba keeps a cache for each place.
        key = f"{SOURCE_KEY}-{installed}-{numba.__version__}-{sys.version_info[1]}"
        done = cache.folder() / f"compiled-{key}"
        if ON_DISK and not done.exists():
            progress.stage("Compiling, for the first fit only", expected=_SECONDS)
            # Of several processes, one compiles and the others wait.
            with lock_ctx(cache.folder() / "compiling", timeout=-1):
                if not done.exists():
                    _compile()
                    done.touch()
    entry.compiled()
    density.compiled()


def _compile() -> None:
    quiet = subprocess.DEVNULL
    with subprocess.Popen([sys.executable, "-c", _SAMPLER], stdout=quiet, stderr=quiet):
        density.compiled()
        well = Reaction(*np.array([0.0, 25.0, 0.66]))._replace(dispersion=0.3, noise=0.1)
        for start in ("poisson", "fixed"):
            WellDistribution(start=start).log_probability(OBSERVED, 38.0, 45.0, well)
