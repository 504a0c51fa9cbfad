"""The numba decorators for kernels, with a disk cache that any change to a kernel invalidates.

Every use of numba's private API is in this file or in `cache_files`.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import Linkage, get_host_cpu_name
from numba.core.codegen import JITCodeLibrary, get_host_cpu_features
from numba.core.compiler import Compiler
from numba.cpython.unsafe.tuple import tuple_setitem as tuple_setitem
from numba.np.unsafe.ndarray import to_fixed_tuple as to_fixed_tuple

from pcrbayes import cache
from pcrbayes.kernels import cache_files

SOURCE_KEY = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
).hexdigest()[:16]
ON_DISK = cache.direct_numba()
cache_files.install()
_INTERNAL = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_INTERNAL |= {"_nrt": False}


def _processor_key() -> str:
    """Return a hash of the processor's type and features, for which numba compiles."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    processor = (
        name or get_host_cpu_name(),
        get_host_cpu_features() if features is None else features,
    )
    return hashlib.sha256(repr(processor).encode()).hexdigest()[:6]


# Machines of two types that share a cache get files of their own, and never write to one index.
PROCESSOR_KEY = _processor_key()


class _IsolatedLibrary(JITCodeLibrary):
    """A library of machine code that calls only its own copies of its helper functions.

    Numba optimises a helper again inside each caller, and the first copy to be loaded then serves
    all callers. Copies fuse and reorder floating-point operations differently. Without isolation,
    one seed would give different draws in the process that compiled and in one that read the cache.
    """

    def _finalize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and function.name.startswith("_ZN"):
                # LLVM's loader matches even internal functions by name, so these need new ones.
                function.linkage, function.name = Linkage.internal, f"isolated.{function.name}"
        super()._finalize_final_module()


class _IsolatedCompiler(Compiler):
    """Numba's usual compiler pipeline, writing to an `_IsolatedLibrary`."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _IsolatedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


_CACHED = {"cache": ON_DISK, "error_model": "numpy", "pipeline_class": _IsolatedCompiler}


def _compile[F: Callable[..., Any]](function: F, fastmath: set[str], **options: Any) -> F:
    # Numba's cache notices a change to a function's own file, but not to a helper in another file,
    # and would then run stale code. It names cache files after the function, so the name includes a
    # hash of all the kernels' source.
    function.__qualname__ += f"_{SOURCE_KEY}{PROCESSOR_KEY}"
    options |= _CACHED | {"fastmath": fastmath, "nogil": True, "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)


def c_function(function: Callable[..., Any], signature: Any, key: str, **options: Any) -> Any:
    """Compile a C callback, or load it from the cache. `key` is a hash of its helpers' source."""
    function.__qualname__ = f"{function.__name__}_{key}{PROCESSOR_KEY}"
    return numba.cfunc(signature, **_CACHED, **options)(function)


def jit[F: Callable[..., Any]](function: F) -> F:
    """Compile `function` on first use, and keep the machine code on disk."""
    # Allow fused multiply-add only. Reassociation would undo the guards against cancellation.
    return _compile(function, {"contract"})


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile a function to be inlined, so that its callers' loops can be vectorised."""
    return _compile(function, {"contract"}, forceinline=True)


def vectorised[F: Callable[..., Any]](function: F) -> F:
    """Compile a loop whose sums may be reordered, which vectorising them requires.

    Only the operations in the function itself are reordered, not those of the `inline` functions
    that it calls.
    """
    return _compile(function, {"contract", "reassoc", "nsz"}, forceinline=True)


def internal[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that only compiled code calls, and that allocates no memory.

    It is cached as part of its caller.
    """
    return numba.njit(fastmath={"contract"}, **_INTERNAL)(function)
