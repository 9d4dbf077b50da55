"""What to write in place of something that expressions cannot do."""

import inspect
import traceback
from typing import Any

USE_ARRAY = "write ppl.array(table)[z], ppl.array([a, b]) or ppl.array(frame) @ beta"
USE_WHERE = "use np.where(condition, a, b) for `if`, &, |, ~ for `and`, `or`, `not`, and np.maximum for `max`"
USE_NUMPY = (
    "use NumPy's functions in place of math's. In place of filling an array, collect the elements in a list "
    "and write ppl.array([a, b]), or use ppl.scan"
)
_INSTEAD = {
    name: advice
    for names, advice in {
        "logsumexp": "write np.logaddexp.reduce(x, axis=-1)",
        "softmax": "write np.exp(x - np.logaddexp.reduce(x, axis=-1, keepdims=True)) or Categorical(logit=x)",
        "log_softmax": "write x - np.logaddexp.reduce(x, axis=-1, keepdims=True)",
        "eig eigvals eigh eigvalsh roots": "for a stable AR or VAR, write ppl.is_stationary(coefficients)",
        "inv pinv solve solve_triangular cho_solve cho_factor cholesky det lstsq": (
            "write np.linalg.solve, inv, cholesky or slogdet, as in np.linalg.solve(X.T @ X, X.T @ y)"
        ),
        "cov corrcoef": "write e.T @ e / (len(e) - 1), with e = x - x.mean(axis=0)",
        "nonzero flatnonzero argwhere unique extract compress": (
            "its result has no fixed size, so write np.where(condition, a, b)"
        ),
        "nansum nanmean nanmax nanmin nan_to_num": "select the rows that are present, as in x[present].sum()",
        "piecewise": "write np.select(conditions, choices)",
        "apply_along_axis": "write np.stack([f(row) for row in x])",
        "lfilter": "write the recursion with ppl.scan, or a moving average with np.convolve",
        "block_diag": "write np.block, or np.kron(np.eye(n), block)",
        "toeplitz": "write c[abs(np.subtract.outer(np.arange(n), np.arange(n)))]",
        "cdf sf logcdf logsf ppf": "write scipy.special's ndtr, log_ndtr, ndtri or expit, or a ppl log_cdf",
        "pdf pmf logpdf logpmf": "write it with a ppl distribution, as in ppl.Normal(0, 1).log_density(x)",
        "factorial comb": "write it with scipy.special.gammaln",
        "copyto put place fill_diagonal empty_like": "build it whole, with np.where, np.stack or np.diag",
    }.items()
    for name in names.split()
}
_OF_PANDAS = {
    "shift": "slice it, pairing y[1:] with its lag y[:-1]",
    "diff": "write np.diff(y)",
    **dict.fromkeys(("iloc", "loc"), "index it directly, as in X[1:] or X['age']"),
    **dict.fromkeys(("values", "to_numpy"), "use it as it is"),
}


def unsupported(function: Any) -> str:
    name = name_of(function)
    general = (
        "write it with the functions listed in docs/language.md, or apply it to the draws after sampling"
    )
    return f"{name} is not supported on random expressions: {_INSTEAD.get(name, general)}."


def for_attribute(name: str, columns: Any) -> str:
    message = f"An expression has no attribute {name!r}"
    if name in _OF_PANDAS:
        return f"{message}: it acts as a NumPy array, so {_OF_PANDAS[name]}"
    if not name.startswith("_") and columns is not None and name in columns:
        return f"{message}: for the column, write X[{name!r}]"
    return message


def for_connective(symbol: str) -> str:
    cure = "For a power, write **" if symbol == "^" else f"Bracket each comparison: (a > 0) {symbol} (b > 0)"
    return f"{symbol} joins conditions, but one of its sides is a number. {cure}."


def for_conversion() -> str:
    """SciPy's plain functions convert their arguments at once, so only the stack tells which was called."""
    called = ""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        module = str(frame.f_globals.get("__name__"))
        if module.startswith(("numpy.ma.", "polars.", "scipy.sparse.")):
            return "this kind of data cannot stand on its left, so wrap the data, as in ppl.array(x) * beta"
        if module.startswith("scipy.") and frame.f_code.co_name in _INSTEAD:
            called = frame.f_code.co_name
    if called:
        return f"SciPy's {called} cannot take it; {_INSTEAD[called]}"
    return f"NumPy and pandas cannot hold it, so {USE_ARRAY}"


def name_of(function: Any) -> str:
    """As in "exp" or "logaddexp.reduce"."""
    name = getattr(function, "__name__", "this function").lstrip("_")
    owner = getattr(getattr(function, "__self__", None), "__name__", None)
    return (
        f"{owner}.{name}" if owner and name in ("reduce", "accumulate", "outer", "reduceat", "at") else name
    )
