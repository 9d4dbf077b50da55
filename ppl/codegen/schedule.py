"""The order in which nodes are computed, with as many as possible sharing each loop."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ppl.codegen.table import SMALL
from ppl.graph.node import Node


class Needs(NamedTuple):
    """What must happen before a node is computed."""

    length: int = 0
    """The length of the loop that computes it an element at a time; 0 if it is computed as a whole."""
    elements: Sequence[Node] = ()
    """Nodes that it reads only at the loop's own position."""
    wholes: Sequence[Node] = ()


@dataclass
class Fused:
    """One loop. Only the members in `stored` are read after it."""

    length: int
    members: list[Node]
    stored: set[Node]


class Schedule:
    """A loop is put off until nothing else can be done, and then computes every result within reach."""

    def __init__(self, roots: Sequence[Node], needs_of: Callable[[Node], Needs]) -> None:
        self._needs: dict[Node, Needs] = {}
        self._position: dict[Node, int] = {}
        stack = [(root, False) for root in reversed(roots)]
        while stack:
            node, finished = stack.pop()
            if finished:
                self._position[node] = len(self._position)
            elif node not in self._needs:
                needs = self._needs[node] = needs_of(node)
                stack += [(node, True), *((arg, False) for arg in reversed([*needs.elements, *needs.wholes]))]
        self._order = list(self._position)
        self._sharing: dict[Node, list[Node]] = defaultdict(list)
        self._following: dict[Node, list[Node]] = defaultdict(list)
        self._waiting: dict[Node, int] = {}
        for node in self._order:
            length, elements, wholes = self._needs[node]
            self._waiting[node] = len(elements) + len(wholes)
            for arg in elements:
                shares = length and arg.size == self._needs[arg].length == length
                (self._sharing if shares else self._following)[arg].append(node)
            for arg in wholes:
                self._following[arg].append(node)
        self._results = {
            n for n in self._order if self._needs[n].length and (self._following[n] or not self._sharing[n])
        }
        self._unreached = Counter(self._needs[node].length for node in self._results)
        self._wholes: list[int] = []
        self._reached: dict[int, list[Node]] = {}
        self._done: set[Node] = set()

    def __iter__(self) -> Iterator[Node | Fused]:
        self._reach([node for node in self._order if not self._waiting[node]])
        while self._wholes or self._reached:
            if self._wholes:
                finished = [self._order[heapq.heappop(self._wholes)]]
                yield finished[0]
            else:
                loop = self._fuse(min(self._reached, key=lambda n: (self._unreached[n] > 0, n > SMALL)))
                finished = loop.members
                yield loop
            self._done.update(finished)
            self._reach([user for node in finished for user in self._released(self._following[node])])

    def _released(self, users: list[Node]) -> Iterator[Node]:
        for user in users:
            self._waiting[user] -= 1
            if not self._waiting[user]:
                yield user

    def _reach(self, nodes: list[Node]) -> None:
        for node in nodes:
            length = self._needs[node].length
            if not length:
                heapq.heappush(self._wholes, self._position[node])
            if node in self._results:
                self._reached.setdefault(length, []).append(node)
                self._unreached[length] -= 1
            nodes += self._released(self._sharing[node])

    def _fuse(self, length: int) -> Fused:
        pending = self._reached.pop(length)
        members = set(pending)
        for node in pending:
            for arg in self._needs[node].elements:
                if arg not in self._done and arg not in members:
                    members.add(arg)
                    pending.append(arg)
        stored = {
            node for node in members if self._following[node] or not members.issuperset(self._sharing[node])
        }
        return Fused(length, sorted(members, key=self._position.__getitem__), stored)
