"""The lines of one generated function, and the scratch arrays that they use."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple

from ppl.codegen.table import SMALL, Scratch, Table

_TEMPORARY = re.compile(r"\$(\d+)")
_SHORTEST_VECTORISED = 4


class Place(NamedTuple):
    """Where an array starts: a named pointer, a known offset and one that changes as the code runs."""

    base: str
    offset: int = 0
    moving: tuple[str, ...] = ()

    def after(self, count: int) -> "Place":
        return self._replace(offset=self.offset + count)

    def moved(self, count: str) -> "Place":
        return self._replace(moving=(*self.moving, count))


class Listing:
    def __init__(self, table: Table) -> None:
        self.table = table
        self._statements: list[list[str]] = []
        self._depth = 0
        self._sizes: list[int] = []

    def add(self, line: str) -> None:
        if not self._depth:
            self._statements.append([])
        self._statements[-1].append("    " * self._depth + line)

    def loop(self, length: int, counter: str = "i", vectorised: bool = True) -> AbstractContextManager[None]:
        kind = "vectorised" if vectorised and length >= _SHORTEST_VECTORISED else "range"
        return self.nested(f"for {counter} in {kind}({self.table.integer(length)}):")

    @contextlib.contextmanager
    def nested(self, header: str) -> Iterator[None]:
        """The header is left out if nothing comes under it."""
        self.add(header)
        start = len(self._statements[-1])
        self._depth += 1
        yield
        self._depth -= 1
        if len(self._statements[-1]) == start:
            self._statements[-1].pop()

    def local(self, expression: str, prefix: str = "v") -> str:
        name = self.table.fresh(prefix)
        self.add(f"{name} = {expression}")
        return name

    def temporary(self, size: int) -> Place:
        self._sizes.append(size)
        return Place(f"${len(self._sizes) - 1}")

    def _distance(self, place: Place, *more: str) -> str:
        terms = [self.table.integer(place.offset), *place.moving, *more]
        return " + ".join(term for term in terms if term != "0") or "0"

    def cell(self, place: Place, index: str = "0") -> str:
        return f"{place.base}[{self._distance(place, index)}]"

    def pointer(self, place: Place) -> str:
        distance = self._distance(place)
        return place.base if distance == "0" else f"shifted({place.base}, {distance})"

    def copy(self, source: Place, target: Place, size: int) -> None:
        with self.loop(size):
            self.add(f"{self.cell(target, 'i')} = {self.cell(source, 'i')}")

    def lines(self) -> list[str]:
        """The finished lines. Temporaries that are never needed together become one scratch array."""
        texts = ["\n".join(statement) for statement in self._statements if statement]
        uses = [dict.fromkeys(map(int, _TEMPORARY.findall(text))) for text in texts]
        last_use = {number: time for time, numbers in enumerate(uses) for number in numbers}
        arrays: dict[int, Scratch] = {}
        free: dict[bool, list[Scratch]] = defaultdict(list)
        for time, numbers in enumerate(uses):
            for number in numbers:
                if number not in arrays:
                    arrays[number] = _reused(free[self._sizes[number] > SMALL], self._sizes[number])
            for number in numbers:
                if last_use[number] == time:
                    free[self._sizes[number] > SMALL].append(arrays[number])
        return _TEMPORARY.sub(
            lambda m: self.table.entry("work", arrays[int(m[1])]), "\n".join(texts)
        ).splitlines()


def _reused(free: list[Scratch], size: int) -> Scratch:
    """The choice rests on which sizes are equal, not on which are larger, so other data leave it alone."""
    if not free:
        return Scratch(size)
    scratch = free.pop(next((i for i, array in enumerate(free) if array.size == size), -1))
    scratch.size = max(scratch.size, size)
    return scratch
