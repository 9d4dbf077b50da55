"""One step of a sweep as the driver sees it: a kernel `step(table: Ints) -> int` and its table."""

import ctypes
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from ppl.kernels.native import Ints, Kernel, inline
from ppl.kernels.pointers import floats_at, ints_at

OK, FAILED = 0, 1


class Call:
    """A compiled step bound to the arrays that it reads and changes in place.

    The step finds its `i`th array with `vector(table, i)`, `matrix`, `cube` or `integers`.
    """

    error: BaseException | None = None

    def __init__(self, step: Kernel, *arrays: np.ndarray) -> None:
        for array in arrays:
            if array.dtype not in (np.float64, np.int64) or not array.flags.c_contiguous:
                raise TypeError("a step takes contiguous float64 or int64 arrays")
        self.address = step.address
        self.arrays = arrays
        self.table = np.array([(a.ctypes.data, *(*a.shape, 1, 1, 1)[:3]) for a in arrays], dtype=np.int64)


class PythonCall(Call):
    """A step in plain Python. Its exception cannot cross compiled code, so it is kept for the driver."""

    def __init__(self, step: Callable[[], Any]) -> None:
        def guarded(table: int) -> int:
            try:
                step()
            except BaseException as error:
                self.error = error
                return FAILED
            return OK

        self._callback = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(guarded)
        self.address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        self.table = np.zeros((1, 4), dtype=np.int64)


@inline
def vector(table: Ints, i: int) -> np.ndarray:
    return numba.carray(floats_at(table[4 * i]), table[4 * i + 1])


@inline
def matrix(table: Ints, i: int) -> np.ndarray:
    return numba.carray(floats_at(table[4 * i]), (table[4 * i + 1], table[4 * i + 2]))


@inline
def cube(table: Ints, i: int) -> np.ndarray:
    return numba.carray(floats_at(table[4 * i]), (table[4 * i + 1], table[4 * i + 2], table[4 * i + 3]))


@inline
def integers(table: Ints, i: int) -> np.ndarray:
    return numba.carray(ints_at(table[4 * i]), table[4 * i + 1])
