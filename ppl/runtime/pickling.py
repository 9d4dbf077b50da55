"""How graphs cross to another process. Importing this module teaches pickle and cloudpickle.

Nodes are interned again on arrival, and singletons stay single. A deep graph needs no deep recursion, because
whatever an object is made from is written before it, in order.
"""

import copyreg
import importlib
import sys
import threading
import weakref
from collections.abc import Callable, Iterable
from typing import Any

from ppl.compiler.sweep import WARMING
from ppl.errors import ModelError
from ppl.graph.calls import STREAM
from ppl.graph.node import Node, constant, make
from ppl.kernels.native import Kernel
from ppl.language.expression import Expr, leaves
from ppl.optional import require
from ppl.plan import Block

_SINGLETONS = {STREAM: ("ppl.graph.calls", "STREAM"), WARMING: ("ppl.compiler.sweep", "WARMING")}
_THREAD = threading.local()


def dumps(value: Any, what: str) -> bytes:
    """Classes and functions defined in a script or a notebook go by value."""
    cloudpickle = require("cloudpickle", "cluster")
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:
        raise ModelError(
            f"Cannot send {what} to another process: {error}. Look for an open file, a connection or a lock "
            "that one of your functions or distributions holds, or sample without an executor."
        ) from error


class _Written:
    """What one pickler has reached. Only its memo keeps this alive, so the next pickler starts afresh."""

    def __init__(self) -> None:
        self.objects: dict[int, object] = {}

    def __reduce__(self) -> Any:
        return _nothing, ()


class _Ancestors:
    """Pickles as None, after writing all that `root` is made from."""

    def __init__(self, root: Any, parents: Callable[[Any], Iterable[Any]]) -> None:
        self.root, self.parents = root, parents

    def __reduce__(self) -> Any:
        written = getattr(_THREAD, "written", lambda: None)() or _Written()
        _THREAD.written = weakref.ref(written)
        written.objects[id(self.root)] = self.root
        order, seen, stack = [], set(), [(parent, False) for parent in self.parents(self.root)]
        while stack:
            current, finished = stack.pop()
            if finished:
                order.append(current)
            elif id(current) not in seen and id(current) not in written.objects:
                seen.add(id(current))
                stack += [(current, True), *((parent, False) for parent in self.parents(current))]
        return _nothing, (written, order)


def _nothing(*ignored: object) -> None:
    return None


def _global(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


def _arguments(node: Node) -> tuple[Node, ...]:
    return node.args


def _ingredients(made: Any) -> list[Any]:
    recipe = made.recipe
    inputs = leaves((recipe.args, recipe.kwargs), object) if recipe else []
    return [leaf for leaf in inputs if getattr(leaf, "recipe", None)]


def _interned(ancestors: None, op: str, args: tuple[Node, ...], size: int, details: Any) -> Node:
    return make(op, args, size, details, fold=False)


def _reduce_node(node: Node) -> Any:
    if node in _SINGLETONS:
        return _global, _SINGLETONS[node]
    if node.op == "constant":
        return constant, (node.value,)
    if node.op == "variable":
        return Node, (node.op, (), node.size, node.details)
    return _interned, (_Ancestors(node, _arguments), node.op, node.args, node.size, node.details)


def _blank_expression() -> Expr:
    return object.__new__(Expr)


def _reduce_expression(expression: Expr) -> Any:
    own = {key: value for key, value in vars(expression).items() if key != "_ancestors"}
    return _blank_expression, (), {"_ancestors": _Ancestors(expression, _ingredients), **own}


def _reduce_kernel(kernel: Kernel) -> Any:
    module = kernel.function.__module__
    if module != "__main__" and getattr(sys.modules.get(module), kernel.name, None) is kernel:
        return _global, (module, kernel.name)
    return Kernel, (kernel.function,)


def _reduce_block(block: Block) -> Any:
    """A cache around the maker of its formula cannot be pickled, but the maker can."""
    describe = getattr(block.describe, "__wrapped__", block.describe)
    return Block, (block.variables, block.sampler, block.exact), vars(block) | {"describe": describe}


copyreg.pickle(Block, _reduce_block)
copyreg.pickle(Node, _reduce_node)
copyreg.pickle(Expr, _reduce_expression)
copyreg.pickle(Kernel, _reduce_kernel)
