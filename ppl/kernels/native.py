"""The three kinds of compiled function: `jit`, `inline` and `kernel`.

A `jit` or `inline` function is linked into each caller. A `kernel` is compiled once with a C signature
and called by address, so calling it adds nothing to the time that a model takes to compile.
"""

import ctypes
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import numba
import numpy as np
from numba import types
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock

from ppl.kernels.cache import DiskCache

# Bare pointers in compiled code, C-contiguous arrays when called from Python.
Floats = Annotated[Any, "float64"]
Ints = Annotated[Any, "int64"]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_NUMBA_TYPES = {
    Floats: types.CPointer(types.float64),
    Ints: types.CPointer(types.int64),
    int: types.int64,
    float: types.float64,
    None: types.void,
}
_C_TYPES = {Floats: ctypes.c_void_p, Ints: ctypes.c_void_p, int: ctypes.c_int64, float: ctypes.c_double}
# Fusing a multiply and an add is the only liberty taken: full fastmath assumes away infinities.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}


def _dispatcher(function: _Function, **options: Any) -> _Function:
    dispatcher: Any = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS, **options)(function)
    dispatcher._cache = DiskCache(function)
    return dispatcher


def jit(function: _Function) -> _Function:
    return _dispatcher(function, forceinline=False)


def inline(function: _Function) -> _Function:
    """Always inlined by LLVM, so that a loop that calls it can be vectorised."""
    return _dispatcher(function, forceinline=True)


class Kernel:
    """A function compiled at first use, with the C signature that its annotations spell."""

    def __init__(self, function: Callable[..., Any]) -> None:
        signature = inspect.signature(function)
        self.function = function
        self.name = function.__name__
        self.parameters = [parameter.annotation for parameter in signature.parameters.values()]
        self.result = signature.return_annotation
        self._signature = _NUMBA_TYPES[self.result](*(_NUMBA_TYPES[kind] for kind in self.parameters))
        self._compiled: Any = None
        self.__doc__ = function.__doc__

    @property
    def address(self) -> int:
        if self._compiled is None:
            with global_compiler_lock:
                self._compiled = self._compiled or self._compile()
        return int(self._compiled.address)

    def _compile(self) -> Any:
        signature = (self._signature.args, self._signature.return_type)
        compiled: Any = CFunc(self.function, signature, locals={}, options=dict(_OPTIONS))
        compiled._cache = DiskCache(self.function)
        compiled.compile()
        return compiled

    @functools.cached_property
    def _foreign(self) -> Any:
        prototype = ctypes.CFUNCTYPE(_C_TYPES.get(self.result), *(_C_TYPES[kind] for kind in self.parameters))
        return prototype(self.address)

    def __call__(self, *arguments: Any) -> Any:
        """Call from Python, with the GIL released."""
        return self._foreign(*map(_foreign_argument, self.parameters, arguments))


def _foreign_argument(kind: Any, value: Any) -> Any:
    if kind in (int, float):
        return kind(value)
    if value.dtype != (np.float64 if kind is Floats else np.int64) or not value.flags.c_contiguous:
        raise TypeError(f"a kernel needs a contiguous {kind.__metadata__[0]} array, not {value.dtype}")
    return value.ctypes.data


def kernel(function: Callable[..., Any]) -> Kernel:
    return Kernel(function)
