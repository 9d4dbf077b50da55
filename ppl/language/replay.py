"""Building expressions again with some of their inputs replaced."""

from typing import Any

from ppl.language.expression import leaves, map_leaves


class Replay:
    """Call it on anything made from expressions. `replace` says what stands in for an input."""

    def __init__(self) -> None:
        # Each old value is kept beside the new one, so that its id is not reused.
        self._known: dict[int, tuple[Any, Any]] = {}

    def replace(self, old: Any, new: Any) -> None:
        self._known[id(old)] = (old, new)

    def __call__(self, tree: Any) -> Any:
        pending = self._unvisited(tree)
        while pending:
            current = pending[-1]
            function, args, kwargs = current.recipe
            if needed := self._unvisited((args, kwargs)):
                pending += needed
                continue
            if id(pending.pop()) not in self._known:
                changed = any(self._new(leaf) is not leaf for leaf in leaves((args, kwargs), object))
                new_args, new_kwargs = map_leaves(self._new, (args, kwargs))
                self.replace(current, function(*new_args, **new_kwargs) if changed else current)
        return map_leaves(self._new, tree)

    def _new(self, leaf: Any) -> Any:
        return self._known.get(id(leaf), (leaf, leaf))[1]

    def _unvisited(self, tree: Any) -> list[Any]:
        return [x for x in leaves(tree, object) if getattr(x, "recipe", None) and id(x) not in self._known]
