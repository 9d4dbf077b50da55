"""Checks on the options that users give to engines."""

import math
import numbers
from collections.abc import Collection
from typing import Any

from ppl.errors import ModelError


def _refuse(engine: Any, option: str, wanted: str) -> ModelError:
    return ModelError(
        f"{type(engine).__name__}'s {option} must be {wanted}, not {getattr(engine, option)!r}."
    )


def require_choice(engine: Any, option: str, choices: Collection[str]) -> None:
    value = getattr(engine, option)
    if not isinstance(value, str) or value not in choices:
        raise _refuse(engine, option, "one of " + ", ".join(map(repr, choices)))


def require_between(engine: Any, option: str, low: float, high: float = math.inf) -> None:
    value = getattr(engine, option)
    if not isinstance(value, numbers.Real) or not low < float(value) < high:
        wanted = f"a finite number above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise _refuse(engine, option, wanted)


def require_count(engine: Any, option: str, least: int, most: int) -> None:
    value = getattr(engine, option)
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise _refuse(engine, option, f"a whole number from {least} to {most}")


def too_large(method: str, dim: int, largest: int) -> str | None:
    """The refusal of an engine that cannot cover a space of many dimensions."""
    if dim <= largest:
        return None
    return (
        f"A block of {dim} unknowns is too large for {method}, which takes up to {largest}. Use "
        '"nuts", or give it only the awkward unknowns, with a dict.'
    )
