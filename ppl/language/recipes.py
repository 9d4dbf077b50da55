"""How values were made, so that they can be shown, and made again from other data."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple


class Recipe(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    if type(tree) in (list, tuple):
        return type(tree)(map_leaves(function, branch) for branch in tree)
    if isinstance(tree, dict):
        return {key: map_leaves(function, branch) for key, branch in tree.items()}
    if isinstance(tree, slice):
        return slice(*map_leaves(function, (tree.start, tree.stop, tree.step)))
    return function(tree)


def _size_operator(function: Any, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Size", other: Any) -> Any:
        if not isinstance(other, int):
            return NotImplemented
        args = (other, self) if reflected else (self, other)
        return Size.of(function(*map(int, args)), function, *args)

    return method


class Size(int):
    """A length that remembers the array it was taken from."""

    recipe: Recipe

    @classmethod
    def of(cls, number: int, function: Callable[..., Any], *args: Any) -> "Size":
        size = cls(number)
        size.recipe = Recipe(function, args, {})
        return size

    __add__ = __radd__ = _size_operator(operator.add)
    __mul__ = __rmul__ = _size_operator(operator.mul)
    __sub__, __rsub__ = _size_operator(operator.sub), _size_operator(operator.sub, True)
    __floordiv__ = _size_operator(operator.floordiv)
