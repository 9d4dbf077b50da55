"""The order in which a sparse symmetric matrix is eliminated, and where its entries are stored.

Variables that meet at least half of the others go last, as a dense border. The rest, the interior, keep
their order if it makes no fill (bands, blocks), and are otherwise ordered by minimum degree.

Values and factors are stored in that order: the diagonal, the interior's entries column by column, and
then each row of the border, up to the diagonal.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Skyline:
    """The layout of a symmetric matrix and of its factor."""

    n: int
    interior: int
    size: int
    """The length of the values and of the factor. Slots that the pattern does not name hold zero."""
    flops: int
    """Multiplications in one factorisation."""
    structure: np.ndarray
    """n, interior, the variables in order, the first slot of each interior column, and each slot's row."""
    _ranks: np.ndarray
    _keys: np.ndarray

    def slots(self, rows: ArrayLike, cols: ArrayLike) -> np.ndarray:
        """Where entries are among the values; (i, j) and (j, i) share a slot."""
        one, other = (self._ranks[np.asarray(index, dtype=np.int64)] for index in (rows, cols))
        row, column = np.maximum(one, other), np.minimum(one, other)
        keys, depth = column * self.interior + row, row - self.interior
        if not _contains(self._keys, keys[(depth < 0) & (row != column)]).all():
            raise ValueError("an entry is outside the pattern that was analysed")
        in_border = len(self._keys) + depth * self.interior + depth * (depth - 1) // 2 + column
        off_diagonal = np.where(depth < 0, np.searchsorted(self._keys, keys), in_border)
        return np.where(row == column, row, self.n + off_diagonal)


def analyse(n: int, rows: ArrayLike, cols: ArrayLike) -> Skyline:
    """Lay out an n × n matrix with the given entries, in either triangle, and its whole diagonal."""
    one, other = (index.ravel().astype(np.int64) for index in np.broadcast_arrays(rows, cols))
    if len(one) and not 0 <= min(one.min(), other.min()) <= max(one.max(), other.max()) < n:
        raise ValueError(f"an entry is outside a matrix of order {n}")
    one, other = np.divmod(_lower_keys(n, one, other), max(n, 1))
    dense = 2 * (np.bincount(one, minlength=n) + np.bincount(other, minlength=n)) >= n
    order = np.argsort(dense, kind="stable")
    interior, inside = n - int(dense.sum()), ~(dense[one] | dense[other])
    one, other = one[inside], other[inside]

    ranks = _inverse(order)
    keys = ranks[one] * interior + ranks[other]
    if _makes_fill(interior, keys):
        order[:interior] = order[_minimum_degree(interior, keys)]
        ranks = _inverse(order)
        keys = _lower_keys(interior, ranks[one], ranks[other])
        if _makes_fill(interior, keys):
            keys = _filled(interior, keys)

    columns, below = np.divmod(keys, max(interior, 1))
    starts = n + np.searchsorted(columns, np.arange(interior + 1))
    counts = np.concatenate([np.diff(starts) + (n - interior), np.arange(n - interior)])
    structure = np.concatenate([[n, interior], order, starts, below]).astype(np.int64)
    return Skyline(
        n, interior, n + int(counts.sum()), n + int(counts @ (counts + 3)) // 2, structure, ranks, keys
    )


def _inverse(order: np.ndarray) -> np.ndarray:
    ranks = np.empty(len(order), dtype=np.int64)
    ranks[order] = np.arange(len(order))
    return ranks


def _distinct(keys: np.ndarray) -> np.ndarray:
    """Sorting is many times faster here than the hashing in np.unique."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) != 0]


def _lower_keys(n: int, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """column n + row for each distinct entry below the diagonal, sorted."""
    return _distinct((np.minimum(one, other) * n + np.maximum(one, other))[one != other])


def _contains(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.append(keys, -1)[np.searchsorted(keys, wanted)] == wanted


def _makes_fill(n: int, keys: np.ndarray) -> bool:
    """There is no fill if every column's other rows are also in the column of its first row."""
    columns, rows = np.divmod(keys, max(n, 1))
    parents = rows[np.searchsorted(columns, columns)]
    return not _contains(keys, (parents * n + rows)[rows != parents]).all()


def _minimum_degree(n: int, keys: np.ndarray) -> np.ndarray:
    """SuperLU's multiple minimum degree order, from an incomplete factorisation that drops everything."""
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import spilu

    columns, rows = np.divmod(keys, n)
    lower = csc_array(
        (np.full(len(keys), 0.1 / n), (rows.astype(np.int32), columns.astype(np.int32))), (n, n)
    )
    factors = spilu(
        csc_array(lower + lower.T + eye_array(n)),
        drop_tol=1.0,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    return _inverse(factors.perm_c)


def _filled(n: int, keys: np.ndarray) -> np.ndarray:
    """The pattern of the factor: each column hands its other rows to the column of its first row."""
    columns, rows = np.divmod(keys, n)
    starts, listed = np.searchsorted(columns, np.arange(n + 1)).tolist(), rows.tolist()
    inherited: dict[int, set[int]] = {}
    found: list[int] = []
    counts = []
    for column in range(n):
        below = inherited.pop(column, set())
        below.update(listed[starts[column] : starts[column + 1]])
        below.discard(column)
        found += below
        counts.append(len(below))
        if below:
            parent = min(below)
            smaller, larger = sorted((below, inherited.get(parent, set())), key=len)
            larger |= smaller
            inherited[parent] = larger
    return np.sort(np.repeat(np.arange(n), counts) * n + np.array(found, dtype=np.int64))
