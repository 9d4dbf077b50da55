"""What generated code is handed instead of having it written in: arrays, sizes and numbers."""

import ctypes
import math
import re
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.graph.callback import Callback
from ppl.graph.calls import STREAM
from ppl.graph.node import Node
from ppl.kernels.native import Kernel

SMALL = 16
"""Sizes and offsets up to this are written into the source."""
_PLAIN_NUMBERS = frozenset({0.0, 0.5, 1.0, 2.0})
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.POINTER(ctypes.c_double))


def _aligned_zeros(size: int) -> np.ndarray:
    """Starting on a cache line, so that no vector straddles two and no two chains share one."""
    block = np.zeros(size + 16)
    return block[-block.ctypes.data % 64 // 8 :][:size]


class Memory:
    """One chain's storage, for one thread at a time. An array never moves once it is made."""

    def __init__(self, stream: np.ndarray) -> None:
        if stream.dtype != np.int64 or stream.shape != (STREAM.size,) or not stream.flags.c_contiguous:
            raise TypeError("a stream is a contiguous array of four int64 values")
        self.stream = stream
        self._variables = {STREAM: stream}
        self._scratch: dict[tuple[int, int], np.ndarray] = {}

    def __getitem__(self, variable: Node) -> np.ndarray:
        if variable not in self._variables:
            self._variables[variable] = _aligned_zeros(variable.size)
        return self._variables[variable]

    def scratch(self, size: int, number: int) -> np.ndarray:
        """Nothing is kept in scratch between calls, so all of a chain's routines share it."""
        if (size, number) not in self._scratch:
            self._scratch[size, number] = _aligned_zeros(size)
        return self._scratch[size, number]


@dataclass
class Scratch:
    size: int


class Binding:
    """A compiled routine's table, with everything that it points into."""

    def __init__(self, layout: "Table", memory: Memory, given: dict[str, np.ndarray] | None = None) -> None:
        self.address = 0
        self.error: BaseException | None = None
        self.on_error: Callable[[BaseException], None] = lambda error: None
        self._failed = np.zeros(1)
        self._owned: list[Any] = []
        known = {"n": np.array(list(layout.integers), dtype=np.int64), "c": np.array(list(layout.numbers))}
        known |= {"failed": self._failed, **(given or {})}
        taken: Counter[int] = Counter()
        for name, content in layout.entries.items():
            if isinstance(content, Scratch):
                taken[content.size] += 1
                self._owned.append(memory.scratch(content.size, taken[content.size]))
            elif isinstance(content, Callback):
                self._owned.append(self._guarded(content))
            else:
                self._owned.append(memory[content] if isinstance(content, Node) else known.get(name, content))
        self.table = np.array([_address(owned) for owned in self._owned], dtype=np.int64)

    def _guarded(self, callback: Callback) -> Any:
        def guarded(x: Any) -> float:
            try:
                return math.nan if self._failed[0] else float(callback(np.array([x[: callback.size]]))[0])
            except BaseException as error:
                self.error, self._failed[0] = error, 1.0
                self.on_error(error)
                return math.nan

        return _CALLBACK(guarded)


def _address(owned: Any) -> int:
    return (
        owned.ctypes.data if isinstance(owned, np.ndarray) else ctypes.cast(owned, ctypes.c_void_p).value or 0
    )


class Table:
    """Names for all that the source refers to, in order of first use so that the source is reproducible."""

    def __init__(self) -> None:
        self.entries: dict[str, Any] = {"n": np.zeros(0, dtype=np.int64), "c": None, "failed": None}
        self.integers: dict[int, int] = {}
        self.numbers: dict[float, int] = {}
        self.kernels: dict[str, Kernel] = {}
        self._names: dict[Hashable, str] = {}
        self._counts: Counter[str] = Counter()

    @property
    def callbacks(self) -> list[Callback]:
        return [content for content in self.entries.values() if isinstance(content, Callback)]

    def fresh(self, prefix: str) -> str:
        self._counts[prefix] += 1
        return f"{prefix}{self._counts[prefix]}"

    def entry(self, prefix: str, content: Any) -> str:
        """The name of a variable, a constant array, a callback or scratch."""
        if id(content) not in self._names:
            name = self._names[id(content)] = self.fresh(prefix)
            self.entries[name] = content
        return self._names[id(content)]

    def integer(self, value: int) -> str:
        return (
            str(value) if 0 <= value <= SMALL else f"n[{self.integers.setdefault(value, len(self.integers))}]"
        )

    def number(self, value: float) -> str:
        if not math.isfinite(value):
            return repr(value).replace("inf", "math.inf").replace("nan", "math.nan")
        if abs(value) in _PLAIN_NUMBERS:
            return repr(value)
        return f"c[{self.numbers.setdefault(value, len(self.numbers))}]"

    def kernel(self, kernel: Kernel) -> str:
        name = f"{kernel.function.__module__.rpartition('.')[2]}_{kernel.name}"
        while self.kernels.setdefault(name, kernel) is not kernel:
            name += "_"
        return name

    def function(self, header: str, body: list[str]) -> str:
        """A definition that starts by looking up the entries that its body uses."""
        used = set(re.findall(r"\w+", "\n".join(body)))
        lines = []
        for i, (name, content) in enumerate(self.entries.items()):
            if name in used:
                is_integer = content is STREAM or getattr(content, "dtype", None) == np.int64
                lines.append(f"{name} = {'ints_at' if is_integer else 'floats_at'}(table[{i}])")
        return "\n    ".join([f"def {header}:", *lines, *body]) + "\n"
