"""The scalar elements of a variable, and their names."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

Labels = Mapping[str, tuple[pd.Index | None, ...]]


def axis_labels(labels: Labels, name: str, shape: tuple[int, ...]) -> list[pd.Index | None]:
    """One entry for each axis: its labels, or None where it has none that fit."""
    given = itertools.chain(labels.get(name) or (), itertools.repeat(None))
    return [
        index if index is not None and len(index) == size else None
        for size, index in zip(shape, given, strict=False)
    ]


def label_texts(index: pd.Index) -> list[str]:
    if isinstance(index, pd.MultiIndex):
        levels = [label_texts(index.get_level_values(level)) for level in range(index.nlevels)]
        return [", ".join(parts) for parts in zip(*levels, strict=True)]
    # Converted as a whole, dates at midnight drop their time of day.
    return [str(label) for label in (index.astype(str) if isinstance(index, pd.DatetimeIndex) else index)]


def element_names(labels: Labels, name: str, shape: tuple[int, ...]) -> list[str]:
    """Such as "sigma", "beta[educ]" or "corr[0, 1]", in C order."""
    if not shape:
        return [name]
    axes = [
        label_texts(pd.RangeIndex(size) if index is None else index)
        for size, index in zip(shape, axis_labels(labels, name, shape), strict=True)
    ]
    return [f"{name}[{', '.join(parts)}]" for parts in itertools.product(*axes)]


def size_of(draws: np.ndarray) -> int:
    """The number of elements in one draw."""
    return int(np.prod(draws.shape[2:]))


def flattened(draws: np.ndarray) -> np.ndarray:
    """Shape (chains, draws, elements)."""
    return draws.reshape(*draws.shape[:2], size_of(draws))


def each_element(draws: np.ndarray) -> Iterator[np.ndarray]:
    """The (chains, draws) array of each element, in C order."""
    for position in np.ndindex(draws.shape[2:]):
        yield np.ascontiguousarray(draws[(..., *position)])


def listing(texts: Sequence[str], most: int = 4) -> str:
    """The first few in running text, with a count of the rest."""
    parts = [*texts[:most], f"{len(texts) - most:,} more"] if len(texts) > most else list(texts)
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
