"""The first fit on a machine compiles the kernels, on two cores. No later one compiles anything."""

import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from zlib import crc32

import numba
import numpy as np
from filelock import FileLock

from pcrbayes import cache
from pcrbayes.inference.progress import Progress
from pcrbayes.kernels import density
from pcrbayes.kernels.censoring import OBSERVED
from pcrbayes.kernels.jit import ON_DISK, PROCESSOR_KEY, SOURCE_KEY
from pcrbayes.kernels.quadrature import entry
from pcrbayes.shared_math.ct_likelihood import Reaction, WellDistribution

_SECONDS = 30
_SAMPLER = "from pcrbayes.kernels.quadrature import entry; entry.compiled()"


def ensure_compiled(progress: Progress) -> None:
    """Load the sampler's functions. If they are new, compile those of the tables meanwhile."""
    # Without this head start, each function is still compiled when it is first called.
    # Some network disks have no locks.
    with suppress(OSError, NotImplementedError):
        done = _marker()
        if ON_DISK and not done.exists():
            progress.stage("Compiling, for the first fit only", expected=_SECONDS)
            done.parent.mkdir(parents=True, exist_ok=True)
            # Of several processes, one compiles and the others wait.
            with FileLock(f"{done}.lock"):
                if not done.exists():
                    _compile()
                    done.touch()
    entry.compiled()
    density.compiled()


def _marker() -> Path:
    """Return the file that shows a finished compilation, named for all that numba's cache is."""
    installed = crc32(os.fsencode(entry.__file__))  # Numba keeps a cache for each place.
    versions = f"{numba.__version__}-{sys.version_info[1]}{getattr(sys, 'abiflags', '')}"
    key = f"{SOURCE_KEY}{PROCESSOR_KEY}-{installed}-{versions}"
    return Path(numba.config.CACHE_DIR or cache.folder(), f"compiled-{key}")


def _compile() -> None:
    quiet = subprocess.DEVNULL
    with subprocess.Popen([sys.executable, "-c", _SAMPLER], stdout=quiet, stderr=quiet):
        density.compiled()
        well = Reaction(*np.array([0.0, 25.0, 0.66]))._replace(dispersion=0.3, noise=0.1)
        for start in ("poisson", "fixed"):
            WellDistribution(start=start).log_probability(OBSERVED, 38.0, 45.0, well)
