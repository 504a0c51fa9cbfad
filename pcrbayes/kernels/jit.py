"""Compilation, with a disk cache that follows the source of every kernel.

All that is private to numba is in this file.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.cpython.unsafe.tuple import tuple_setitem as tuple_setitem
from numba.np.unsafe.ndarray import to_fixed_tuple as to_fixed_tuple

from pcrbayes import cache

SOURCE_KEY = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
).hexdigest()[:16]
ON_DISK = cache.direct_numba()
_INTERNAL = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_INTERNAL |= {"_nrt": False}


class _SealedLibrary(JITCodeLibrary):
    """Machine code that calls its own copies of its helpers.

    Numba optimises a helper again in each caller, and lets the first copy to be loaded serve all.
    Copies fuse and reorder their sums differently. So a seed would give other draws in the process
    that compiled than in one that read the cache.
    """

    def _finalize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and function.name.startswith("_ZN"):
                # LLVM's loader matches even internal functions by name, so these need new ones.
                function.linkage, function.name = Linkage.internal, f"sealed.{function.name}"
        super()._finalize_final_module()


class _Sealed(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _SealedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


_CACHED = {"cache": ON_DISK, "error_model": "numpy", "pipeline_class": _Sealed}


def _compile[F: Callable[..., Any]](function: F, fastmath: set[str], **options: Any) -> F:
    # Numba notices a change to a function's own file, but not to a helper in another, and would
    # then return old numbers. It names cache files after the function, so the name carries the key.
    function.__qualname__ += f"_{SOURCE_KEY}"
    options |= _CACHED | {"fastmath": fastmath, "nogil": True, "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)


def c_function(function: Callable[..., Any], signature: Any, key: str, **options: Any) -> Any:
    """Load or compile a C function. `key` is a digest of its helpers' source."""
    function.__qualname__ = f"{function.__name__}_{key}"
    return numba.cfunc(signature, **_CACHED, **options)(function)


def jit[F: Callable[..., Any]](function: F) -> F:
    """Compile `function` on first use, and keep the machine code on disk."""
    # Fused multiply-add only: reassociation would undo the guards against cancellation.
    return _compile(function, {"contract"})


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile a function into its callers, whose loops can then use vector instructions."""
    return _compile(function, {"contract"}, forceinline=True)


def vectorised[F: Callable[..., Any]](function: F) -> F:
    """Compile a loop that sums in any order, as vector instructions must.

    Only the function's own lines are reordered. Those of the `inline` ones that it calls are not.
    """
    return _compile(function, {"contract", "reassoc", "nsz"}, forceinline=True)


def internal[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that Python never calls. It is cached as a part of its caller."""
    return numba.njit(fastmath={"contract"}, **_INTERNAL)(function)
